"""The published values, and whether ours agree with them.

The paper's seeds are unknown, so agreement is statistical.
"""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import LEVEL, REPETITION
from sistercube.errors import InputError
from sistercube.paper.experiments import EXPERIMENTS, METRICS, SCHEME, setup_of

CITATION = (
    "Papacharalampous, Koutsoyiannis and Montanari (2020), Advances in Water Resources 136, "
    "103471, https://doi.org/10.1016/j.advwatres.2019.103471"
)
#: The digits that the tables print.
DECIMALS = {"coverage": 3, "width": 2, "interval_score": 2}
#: The mean improvements of figures 7 and 8, in per cent, by level.
IMPROVEMENTS = {
    "ensemble_4": {0.99: 0.10, 0.975: 0.06, 0.95: 0.05, 0.9: 0.06, 0.8: 0.06},
    "ensemble_5": {0.99: 0.20, 0.975: 0.10, 0.95: 0.13, 0.9: 0.14, 0.8: 0.12},
}
#: How many times the sampling spread two values may differ by.
TOLERANCE = 4
# On short records these hang on the one sister that is drawn, and have tails too heavy for a
# standard error. Table D.2 ranks each of them behind the two schemes beside it.
_EXEMPT = {"ensemble_3": ("ensemble_1", "ensemble_2"), "ensemble_6": ("ensemble_4", "ensemble_5")}
_RANKED = "noninformative"


@dataclass(frozen=True, repr=False)
class Verdict:
    """Our scores beside the paper's. `compare` and `reproduce` make it.

    Attributes
    ----------
    values
        A row for each published value: `table`, `experiment`, `metric`, `scheme`, `level`,
        `published`, `ours`, the sampling `spread`, the `distance` between the two in spreads, less
        the table's rounding, and the `outcome`: ``"agrees"``, ``"misses"`` or ``"exempt"``.
    rankings
        A row for each ranking of table D.2 that stands in for exempt values: `level`, the schemes
        `worse` and `better`, our `worse_score` and `better_score`, and whether it `holds`.
    """

    values: pd.DataFrame
    rankings: pd.DataFrame

    @property
    def passed(self) -> bool:
        """Whether no value misses and every ranking holds."""
        return not (self.values["outcome"] == "misses").any() and all(self.rankings["holds"])

    def __repr__(self) -> str:
        count = self.values["outcome"].value_counts()
        text = (
            f"{len(self.values)} values compared: {count.get('agrees', 0)} agree, "
            f"{count.get('misses', 0)} miss, {count.get('exempt', 0)} exempt"
        )
        if len(self.rankings):
            text += f"; {self.rankings['holds'].sum()} of {len(self.rankings)} rankings hold"
        return text


def published() -> pd.DataFrame:
    """The 780 values of the paper's tables 4 to 7, D.1 and D.2.

    Returns
    -------
    pandas.DataFrame
        `table`, `experiment`, `metric`, `scheme`, `level` and `published`. Its ``attrs`` hold the
        citation.

    Examples
    --------
    >>> import sistercube as sc
    >>> sc.paper.published().iloc[0].tolist()[:4]
    ['4', 'toy1', 'coverage', 'bayesian_regression']
    """
    with (files(__package__) / "published.csv").open(encoding="utf-8") as file:
        wide = pd.read_csv(file, comment="#", index_col=[0, 1, 2])
    values = wide.rename(columns=float).rename_axis(columns=LEVEL).stack().rename("published")
    table = values.reset_index()
    table.insert(0, "table", [EXPERIMENTS[name].table for name in table["experiment"]])
    table.attrs["citation"] = CITATION
    return table


def compare(*scores: xr.Dataset) -> Verdict:
    """Judge experiments against the published tables.

    Ours is the mean over the repetitions. Tables 4 to 7 are one draw each, so their spread is the
    standard deviation of our repetitions. Tables D.1 and D.2 are means of 500, so theirs is the
    standard error of the difference of two means: √2 standard errors if we have 500 too. A value
    agrees if it is within four spreads, after allowing for the table's rounding.

    Parameters
    ----------
    scores
        Results of `experiment`, with repetitions. With few of them the spread is itself rough.

    Examples
    --------
    >>> import sistercube as sc
    >>> scores = sc.paper.experiment("short", repetitions=3, n_sisters=20)
    >>> len(sc.paper.compare(scores).values)
    135
    """
    if not scores:
        raise InputError("there is nothing to compare; give results of sistercube.paper.experiment")
    values = pd.concat([_judged(each) for each in scores], ignore_index=True)
    return Verdict(values, _rankings(values))


def _judged(scores: xr.Dataset) -> pd.DataFrame:
    if not isinstance(scores, xr.Dataset) or "experiment" not in scores.attrs:
        raise InputError("compare takes whole results of sistercube.paper.experiment")
    name, count = scores.attrs["experiment"], scores.sizes.get(REPETITION, 1)
    if count < 2:
        raise InputError(
            f"one draw of {name} has no sampling spread; run it with repetitions= (--repetitions) "
            "of 2 or more"
        )
    averaged = setup_of(name).averaged
    table = published().query("experiment == @name").reset_index(drop=True)
    draws = scores[list(METRICS)].to_dataarray("metric")
    draws = draws.sel({dim: table[dim].to_xarray() for dim in ("metric", SCHEME, LEVEL)})
    # A failed repetition must not vanish from the mean: its NaN becomes a miss.
    table["ours"] = draws.mean(REPETITION, skipna=False)
    table["spread"] = draws.std(REPETITION, ddof=1, skipna=False)
    if averaged > 1:
        table["spread"] *= np.sqrt(1 / averaged + 1 / count)
    rounding = 0.5 * 10.0 ** -table["metric"].map(DECIMALS)
    gap = ((table["ours"] - table["published"]).abs() - rounding).clip(lower=0)
    table["distance"] = (gap / table["spread"]).mask(gap == 0, 0.0)
    table["outcome"] = np.where(table["distance"] <= TOLERANCE, "agrees", "misses")
    if averaged > 1:
        table.loc[table[SCHEME].isin(_EXEMPT) & table["ours"].notna(), "outcome"] = "exempt"
    return table


def _rankings(values: pd.DataFrame) -> pd.DataFrame:
    own = values[(values["experiment"] == _RANKED) & (values["metric"] == "interval_score")]
    ours = dict(zip(zip(own[SCHEME], own[LEVEL], strict=True), own["ours"], strict=True))
    rows = [
        (level, worse, better, ours[worse, level], ours[better, level])
        for worse, others in _EXEMPT.items()
        for better in others
        for level in own[LEVEL].unique()
    ]
    table = pd.DataFrame(rows, columns=[LEVEL, "worse", "better", "worse_score", "better_score"])
    return table.assign(holds=table["worse_score"] > table["better_score"])

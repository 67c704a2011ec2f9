"""The paper's tables in Markdown, with our values beside the published ones."""

from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from sistercube.cube.names import LEVEL, REPETITION
from sistercube.paper.experiments import SCHEME, setup_of
from sistercube.paper.verdict import CITATION, DECIMALS, IMPROVEMENTS, TOLERANCE, Verdict
from sistercube.plot.labels import percent

_TITLES = {
    "coverage": "Coverage probability",
    "width": "Average width",
    "interval_score": "Average interval score",
}
_MARKS = {"misses": " **miss**", "exempt": " †"}


def metric_title(metric: str) -> str:
    """A metric in the paper's words."""
    return _TITLES[metric]


def scheme_title(scheme: str) -> str:
    """A scheme in the paper's words."""
    words = scheme.replace("ensemble", "ensemble scheme").replace("nonreg", "non-reg")
    return words.replace("_", " ").capitalize()


def markdown(scores: xr.Dataset, verdict: Verdict, crowd: xr.Dataset | None, judged: bool) -> str:
    """One experiment's page. Unless ``judged``, it shows no outcomes."""
    name = scores.attrs["experiment"]
    setup = setup_of(name)
    spread = (
        "the standard deviation of one draw"
        if setup.averaged == 1
        else f"the standard error of the difference between our mean and one of {setup.averaged}"
    )
    parts = [
        f"# Table {setup.table}: {name}",
        f"Each cell is *ours ± spread (published)*. Ours is the mean of {scores.sizes[REPETITION]} "
        f"repetitions on synthetic data, with seed {scores.attrs['seed']}. The spread is {spread}. "
        f"The published values are from {CITATION}.",
        f"{verdict}. A value agrees if it is within {TOLERANCE} spreads, beyond rounding."
        + (" † marks the exempt ones." if setup.averaged > 1 else "")
        if judged
        else "This is a first look, with too few repetitions for a verdict.",
    ]
    for metric, values in verdict.values.groupby("metric", sort=False):
        rows = [
            [scheme_title(scheme), *(_cell(value, judged) for value in own.itertuples())]
            for scheme, own in values.groupby(SCHEME, sort=False)
        ]
        parts += [f"## {metric_title(metric)}", _by_level(values[LEVEL].unique(), rows)]
    if judged and len(verdict.rankings):
        parts += ["## Rankings by interval score", _rankings(verdict)]
    if crowd is not None:
        parts += ["## Figures 7 and 8: mean improvement on a sister", _improvements(crowd)]
    return "\n\n".join(parts) + "\n"


def _cell(value: Any, judged: bool) -> str:
    digits = DECIMALS[value.metric]
    text = f"{value.ours:.{digits}f} ± {value.spread:.{digits + 1}f} ({value.published:.{digits}f})"
    return text + (_MARKS.get(value.outcome, "") if judged else "")


def _rankings(verdict: Verdict) -> str:
    rows = [
        [
            f"{scheme_title(worse)} is worse than {scheme_title(better).lower()}",
            *(
                f"{row.worse_score:.2f} > {row.better_score:.2f}" if row.holds else "**miss**"
                for row in own.itertuples()
            ),
        ]
        for (worse, better), own in verdict.rankings.groupby(["worse", "better"])
    ]
    return _by_level(verdict.rankings[LEVEL].unique(), rows)


def _improvements(crowd: xr.Dataset) -> str:
    ours = 100 * crowd["relative_improvement"].mean("sister")
    rows = [
        [
            scheme_title(scheme),
            *(
                f"{float(ours.sel(scheme=scheme, level=level)):.2f} % ({value:.2f} %)"
                for level, value in values.items()
            ),
        ]
        for scheme, values in IMPROVEMENTS.items()
    ]
    return "Both are of one draw.\n\n" + _by_level(IMPROVEMENTS["ensemble_4"], rows)


def _by_level(levels: Iterable[float], rows: Sequence[Sequence[str]]) -> str:
    header = ["Scheme", *map(percent, levels)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))

"""The error model "forecast" on three real archives, beside what forecasters would otherwise do.

    pip install scoringrules
    python benchmarks/forecasts.py

All methods learn from the issues up to an archive's date and are scored on the later ones, by
scoringrules. The ratio is the geometric mean, over lead times and the five levels, of the interval
score over that of the raw ensemble's quantiles.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr
from common import DEFAULT_DATA
from scipy.optimize import minimize
from scipy.stats import norm

import sistercube as sc

TRAIN_UNTIL = {"folsom": "2019-09-30", "glofas": "2010-12-31", "korea": "2016-12-15"}
TAILS = np.array([0.005, 0.0125, 0.025, 0.05, 0.1])
PROBABILITIES = np.concatenate([TAILS, [0.5], 1 - TAILS[::-1]])
POWER = 0.3


@dataclass(frozen=True)
class Lead:
    """One lead time of an archive: ``members`` (issue, member), and series over the issues."""

    members: np.ndarray
    latest: np.ndarray
    observed: np.ndarray
    valid: pd.DatetimeIndex
    train: np.ndarray
    later: np.ndarray
    past: pd.Series

    def forward(self, flow: np.ndarray) -> np.ndarray:
        """To a scale on which errors are about normal."""
        return (np.maximum(flow, 0) / self.past.mean() + 0.01) ** POWER

    def backward(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(value, 0) ** (1 / POWER) - 0.01, 0) * self.past.mean()


def leads_of(archive: xr.Dataset, end: str) -> list[Lead]:
    gauge, issues = archive["observed"].to_series().astype(float), archive.indexes["issue_time"]
    latest, leads = gauge.reindex(issues).to_numpy(), []
    for lead in archive.indexes["lead_time"]:
        members = archive["forecast"].sel(lead_time=lead).values.T.astype(float)
        valid = issues + lead
        observed = gauge.reindex(valid).to_numpy()
        known = ~np.isnan(observed + latest) & ~np.isnan(members).all(axis=1)
        train, later = known & (valid <= end), known & (issues > end)
        leads.append(Lead(members, latest, observed, valid, train, later, gauge[:end].dropna()))
    return leads


def raw_ensemble(lead: Lead) -> np.ndarray:
    return np.nanquantile(lead.members[lead.later], PROBABILITIES, axis=1).T


def climatology(lead: Lead) -> np.ndarray:
    """The observations up to the end of training, within 15 days of the season."""
    season, flows = lead.past.index.day_of_year.to_numpy(), lead.past.to_numpy()
    days, which = np.unique(lead.valid.day_of_year[lead.later], return_inverse=True)
    near = (np.abs((season - day + 183) % 366 - 183) <= 15 for day in days)
    return np.array([np.quantile(flows[own], PROBABILITIES) for own in near])[which]


def persistence(lead: Lead) -> np.ndarray:
    """The latest observation, and the changes that followed it in training."""
    change = (lead.forward(lead.observed) - lead.forward(lead.latest))[lead.train]
    return lead.backward(
        lead.forward(lead.latest)[lead.later, None] + np.quantile(change, PROBABILITIES)
    )


def quantile_mapping(lead: Lead) -> np.ndarray:
    """Each member goes from the members' distribution in training to the observations'."""
    ranks = np.linspace(0, 1, 201)
    forecast = np.nanquantile(lead.members[lead.train], ranks)
    shift = np.quantile(lead.observed[lead.train], ranks) - forecast
    members = lead.members[lead.later]
    return np.nanquantile(members + np.interp(members, forecast, shift), PROBABILITIES, axis=1).T


def emos(lead: Lead, updating: bool = False) -> np.ndarray:
    """A normal distribution about a line, with the variance c + d · spread², of least CRPS."""
    members, observed = lead.forward(lead.members), lead.forward(lead.observed)[lead.train]
    terms = [np.ones(len(members)), np.nanmean(members, axis=1)]
    table = np.column_stack([*terms, lead.forward(lead.latest)] if updating else terms)
    variance = np.nanvar(members, axis=1)

    def normal(values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        constant, slope = np.exp(values[-2:])
        return table[rows] @ values[:-2], np.sqrt(constant + slope * variance[rows])

    line = np.linalg.lstsq(table[lead.train], observed)[0]
    start = [*line, np.log(np.var(observed - table[lead.train] @ line) / 2), 0]
    typical = np.exp(start[-2] / 2)
    found = minimize(
        lambda x: scoringrules.crps_normal(observed, *normal(x, lead.train)).mean() / typical, start
    )
    centre, deviation = normal(found.x, lead.later)
    return lead.backward(centre[:, None] + deviation[:, None] * norm.ppf(PROBABILITIES))


PEERS: dict[str, Callable[[Lead], np.ndarray]] = {
    "Raw ensemble": raw_ensemble,
    "Climatology": climatology,
    "Persistence": persistence,
    "Quantile mapping": quantile_mapping,
    "EMOS": emos,
    "EMOS with the latest observation": partial(emos, updating=True),
}
OURS = {
    "`forecast`": {"error_model": "forecast"},
    "`forecast`, `update=1`": {"error_model": "forecast", "update": 1},
}


def judge(bands: list[np.ndarray], leads: list[Lead]) -> tuple[np.ndarray, float]:
    """The interval score (lead, level), and the coverage of the 90 % band."""
    scores, inside = [], []
    for band, lead in zip(bands, leads, strict=True):
        came = lead.observed[lead.later]
        lower, upper = band[:, : len(TAILS)], band[:, : len(TAILS) : -1]
        scores.append(scoringrules.interval_score(came, lower, upper, 2 * TAILS).mean(axis=0))
        inside.append((lower[:, 3] <= came) & (came <= upper[:, 3]))
    return np.array(scores), float(np.concatenate(inside).mean())


def study(path: Path, end: str) -> dict[str, str]:
    """Each method's cell of the table."""
    archive = xr.load_dataset(path)
    forecasts, observed, leads = archive["forecast"], archive["observed"], leads_of(archive, end)
    bands = {name: [method(lead) for lead in leads] for name, method in PEERS.items()}
    for name, options in OURS.items():
        start = time.process_time()
        fit = sc.fit(forecasts, observed, period=f":{end}", **options)
        print(f"{path.stem}, {name}: trained in {time.process_time() - start:.1f} s of CPU")
        found = fit.predict(forecasts, observed=observed)["predictive_quantile"].values
        bands[name] = [found[lead.later, k] for k, lead in enumerate(leads)]
    cells, raw = {}, judge(bands["Raw ensemble"], leads)[0]
    for name, own in bands.items():
        score, coverage = judge(own, leads)
        by_lead = np.log(score / raw).mean(axis=1)
        cells[name] = f"{np.exp(by_lead.mean()):.3f} / {np.exp(by_lead.max()):.2f} / {coverage:.3f}"
    return cells


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--data", type=Path, default=DEFAULT_DATA, help="folder of forecasts/")
    options.add_argument("--archives", nargs="+", choices=TRAIN_UNTIL, default=list(TRAIN_UNTIL))
    arguments = options.parse_args()
    warnings.filterwarnings("ignore", category=RuntimeWarning, module="scipy|numpy")
    table = {
        name: study(arguments.data / "forecasts" / f"{name}.nc", TRAIN_UNTIL[name])
        for name in arguments.archives
    }
    print("\nRatio / at the worst lead time / coverage of the 90 % band\n")
    print("| Method |", " | ".join(table), "|\n| --- |" + " --- |" * len(table))
    for method in (*PEERS, *OURS):
        print(f"| {method} |", " | ".join(cells[method] for cells in table.values()), "|")


if __name__ == "__main__":
    main()

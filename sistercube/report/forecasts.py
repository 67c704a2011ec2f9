"""The parts of a report on forecasts: the latest fan, thresholds, and scores by lead time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import dated_like
from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, LEVEL, TIME
from sistercube.cube.time import index_of, label
from sistercube.plot.labels import axis_title, lead_axis, percent
from sistercube.report.charts import Axis, Chart, tick_label
from sistercube.report.run_files import Problem, Run, label_text
from sistercube.report.series import Series
from sistercube.report.verdict import Verdict
from sistercube.scores.distribution import median_of
from sistercube.scores.inputs import time_index
from sistercube.scores.intervals import BY_LEVEL

_THRESHOLD = "threshold"
_MOST_ROWS = 20
_REFERENCES = {"raw": "the raw ensemble", "climatology": "climatology"}
_BY_LEAD = (
    *BY_LEVEL,
    *(f"{kind}_{n}" for kind in _REFERENCES for n in ("coverage", "interval_score")),
)
_HINDCAST = "hindcast_"
_TICK_HOURS = (1, 3, 6, 12, 24, 48, 96, 168, 336, 720, 1440, 2880, 5760)


class Fan(NamedTuple):
    """The latest forecast: when it was issued, its chart, and a row for some of its lead times."""

    issued: str
    chart: Chart
    rows: list[dict[str, Any]]
    #: Whether the outer bands leave the chart.
    is_cut: bool


class Reference(NamedTuple):
    """What the bands are set against, their median skill, and the lead times where they lose."""

    kind: str
    name: str
    skill: float
    worse_at: list[str]


class LeadTimes(NamedTuple):
    """Scores by lead time, or by ranges of many."""

    charts: list[Chart]
    rows: list[dict[str, Any]]
    references: list[Reference]
    of_hindcasts: bool


def latest_issue(run: Run, problem: Problem) -> xr.Dataset:
    """The last of a problem's forecasts that has a band."""
    banded = problem.series.banded.reshape(len(run.layout.time), -1).any(axis=1)
    latest = problem.prediction.isel({ISSUE_TIME: np.flatnonzero(banded)[-1]})
    return latest.transpose(LEAD_TIME, ...)


def draw_fan(run: Run, problem: Problem) -> Fan:
    """The latest forecast, after the observations of 7 to 30 steps, as it looks ahead."""
    latest, layout = latest_issue(run, problem), run.layout
    issued = time_index(latest[ISSUE_TIME].values)[0]
    hours = latest[LEAD_TIME].values / np.timedelta64(1, "h")
    series = Series(
        latest["predictive_quantile"].values, np.asarray(latest.get("observed", np.nan))
    )
    median, (low, high) = median_of(series.bands, layout.probabilities), series.main_band(layout)
    raw, maximum = (np.asarray(latest.get(n, np.nan)) for n in ("mean_sister", "training_maximum"))
    before, recent = _recent_observations(problem, issued, hours[-1])
    thresholds, chances = _chances(latest)

    x = _date_axis(issued, min([0, *before]), hours[-1])
    core = np.r_[low, high, median, raw.ravel(), series.observed, recent]
    y = _value_axis(run, core, np.r_[series.bands.ravel(), thresholds, maximum.ravel()])
    chart = Chart("", x, y, height=260)
    for at, (level, lower, upper) in reversed(list(enumerate(zip(*layout.ends, strict=True)))):
        shade = f"fan-{5 * at // max(len(layout.levels), 2)}"
        chart.add_band(hours, series.bands[:, lower], series.bands[:, upper], shade, percent(level))
    chart.add_line([0, 0], [y.low, y.high], "issue")
    for at, value in enumerate(thresholds):
        chart.add_level(value, f"threshold series-{at % 5}", f"threshold {tick_label(value)}")
    chart.add_level(maximum.max(), "target", "largest in training")
    chart.add_line(hours, raw, "raw thin", "raw ensemble's mean")
    chart.add_line(hours, median, "median", "median")
    chart.add_line(before, recent, "observed thin")
    style = "observed small" if len(before) + len(hours) > 80 else "observed"
    chart.add_dots(np.r_[before, hours], np.r_[recent, series.observed], style, "observed")

    columns: dict[str, Any] = {"time": list(map(label, latest[TIME].values)), "lead": layout.leads}
    columns |= {"low": low, "high": high, "median": median}
    columns |= {"observed": series.observed, "chances": chances}
    rows = [
        {name: values[at] for name, values in columns.items()} for at in _range_ends(len(hours))
    ]
    return Fan(
        label(issued), chart, rows, bool(np.any((series.bands < y.low) | (series.bands > y.high)))
    )


def _value_axis(run: Run, core: np.ndarray, others: np.ndarray) -> Axis:
    """An axis that holds the ``core``, and of the ``others`` what would not flatten that."""
    low, high = np.nanmin(core), np.nanmax(core)
    near = np.abs(others - (low + high) / 2) <= 1.1 * (high - low)
    return Axis.around(axis_title(run.attrs), core, others[near])


def _recent_observations(
    problem: Problem, issued: Any, hours: float
) -> tuple[np.ndarray, np.ndarray]:
    """The hours from the issue to each of the latest observations, and their values."""
    gauge = problem.record.get("observed")
    if gauge is None or gauge.dims != (TIME,):
        return np.zeros(0), np.zeros(0)
    times = index_of(dated_like(gauge, time_index(np.array([issued]))))
    before = np.asarray(pd.to_timedelta(times - issued) / pd.Timedelta(hours=1))
    past = np.flatnonzero(before <= 0)
    step = np.diff(before).min(initial=24)
    shown = past[before[past] >= -np.clip(hours, 7 * step, 30 * step)]
    return before[shown], gauge.values[shown]


def _date_axis(issued: Any, first: float, last: float) -> Axis:
    """An axis of hours since the issue, labelled with dates."""
    length = last - first or 24
    step = next((n for n in _TICK_HOURS if 5 * n >= length), length / 4)
    ticks = []
    for hours in step * np.arange(np.ceil(first / step), last // step + 1):
        time = issued + pd.Timedelta(hours=hours).to_pytimedelta()
        is_day = step >= 24 or not time.hour
        ticks.append(
            (hours, f"{time.day} {time.strftime('%b')}" if is_day else time.strftime("%H:%M"))
        )
    return Axis("", first - 0.02 * length, last + 0.02 * length, ticks)


def _range_ends(count: int) -> np.ndarray:
    """The last position in each range of lead times. Many share ranges that grow with the lead."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    return np.unique(np.rint(np.geomspace(1, count, _MOST_ROWS)).astype(int)) - 1


def _chances(prediction: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds, and the probability of passing each over (step, threshold)."""
    chance = prediction.get("exceedance_probability")
    if chance is None:
        return np.zeros(0), np.zeros((prediction[TIME].size, 0))
    chance = chance.transpose(*prediction[TIME].dims, _THRESHOLD)
    return chance[_THRESHOLD].values.astype(float), chance.values.reshape(prediction[TIME].size, -1)


def describe_thresholds(run: Run, problem: Problem) -> dict[str, Any] | None:
    """The chance of passing each threshold, and how often that was expected and came true.

    The chances shown are those of the latest forecast, or of all steps of a series.
    """
    if "exceedance_probability" not in problem.prediction:
        return None
    whole = problem.prediction.transpose(*run.layout.step_dims, ...)
    thresholds, all_chances = _chances(whole)
    shown = latest_issue(run, problem) if run.layout.is_forecast else whole
    chances, times = _chances(shown)[1], shown[TIME].values
    if run.layout.is_forecast:
        x, title = lead_axis(shown[LEAD_TIME])
        axis = Axis.around(title, x)
    else:
        x, axis = np.arange(len(times)), Axis.of_labels(list(map(label, times)))
    chart, rows = Chart("", axis, Axis.around("Chance (%)", 0, 100), height=150), []
    scored = problem.series.scored
    for at, (value, chance) in enumerate(zip(thresholds, chances.T, strict=True)):
        style = f"series-{at % 5} thin" if len(x) > 200 else f"series-{at % 5}"
        chart.add_line(x, 100 * chance, style, f"above {tick_label(value)} {run.units}")
        highest = np.argmax(np.nan_to_num(chance))
        rows.append(
            {"value": value, "highest": chance[highest], "time": label(times[highest])}
            | {"expected": _expected_count(all_chances[scored, at], run.layout.probabilities)}
            | {"observed": np.count_nonzero(problem.series.observed[scored] > value)}
        )
    return {"chart": chart, "rows": rows}


def _expected_count(chances: np.ndarray, probabilities: np.ndarray) -> tuple[float, float]:
    """The fewest and the most exceedances due. Beyond the quantiles a chance is only a bound."""
    at_most, at_least = (np.isclose(chances, 1 - end) for end in probabilities[[-1, 0]])
    return np.where(at_most, 0, chances).sum(), np.where(at_least, 1, chances).sum()


def hindcast_scores(scores: xr.Dataset) -> xr.Dataset:
    """What the scores of later forecasts keep of a run's, since they have no observations yet.

    Each variable, and `lead_time`, is named `hindcast_...`. Those that were kept before stay.
    """
    kept = [name for name in map(str, scores.data_vars) if name.startswith(_HINDCAST)]
    names = [name for name in _BY_LEAD if name in scores and LEAD_TIME in scores[name].dims]
    if kept or not names:
        return scores[kept].reset_coords(drop=True)
    own = scores[names].reset_coords(drop=True)
    return own.rename({name: _HINDCAST + name for name in (*names, LEAD_TIME)})


def compare_lead_times(run: Run, scores: xr.Dataset, verdict: Any) -> LeadTimes | None:
    """Coverage and skill by lead time, for the main band. Of stations, the mean and the median.

    They are the hindcasts', if those were kept and no ``verdict`` could be reached on these bands.
    """
    kept = [name for name in _BY_LEAD if _HINDCAST + name in scores]
    if of_hindcasts := bool(kept and np.all(verdict >= Verdict.TOO_SHORT_TO_JUDGE)):
        names = {_HINDCAST + name: name for name in (*kept, LEAD_TIME)}
        scores = scores[[_HINDCAST + name for name in kept]].rename(names)
    if LEAD_TIME not in getattr(scores.get("coverage"), "dims", ()) or run.layout.main is None:
        return None
    leads = list(map(label_text, scores.get_index(LEAD_TIME)))
    ends, (x, title) = _range_ends(len(leads)), lead_axis(scores[LEAD_TIME])
    ranges = np.searchsorted(ends, np.arange(len(leads)))

    def by_lead(name: str) -> pd.DataFrame:
        values = scores[name].isel({LEVEL: run.layout.main}).transpose(LEAD_TIME, ...).values
        return pd.DataFrame(values.reshape(len(leads), -1)).groupby(ranges).mean().T

    table = pd.DataFrame({n: by_lead(n).mean() for n in ("coverage", "below", "above", "width")})
    if table["coverage"].isna().all():
        return None
    table["lead"] = [
        leads[last] if first == last else f"{leads[first]} to {leads[last]}"
        for first, last in zip([0, *(ends + 1)], ends, strict=False)
    ]
    axis, x = Axis.around(title, x), pd.Series(x).groupby(ranges).mean().to_numpy()
    references = []
    for kind, name in _REFERENCES.items():
        if f"{kind}_interval_score" in scores:
            ratio = by_lead("interval_score") / by_lead(f"{kind}_interval_score").replace(0, np.nan)
            table[f"{kind}_skill"] = skill = 1 - ratio.median()
            table[f"{kind}_coverage"] = by_lead(f"{kind}_coverage").mean()
            references.append(
                Reference(kind, name, skill[ranges].median(), [*table["lead"][skill < 0]])
            )
    coverages = {"ours": ("these bands", table["coverage"])}
    coverages |= {each.kind: (each.name, table[f"{each.kind}_coverage"]) for each in references}
    skills = {r.kind: (f"against {r.name}", table[f"{r.kind}_skill"]) for r in references}
    charts = [_lead_chart("Coverage", axis, x, coverages, run.layout.level)]
    charts += [_lead_chart("Skill", axis, x, skills, 0)] if skills else []
    return LeadTimes(charts, table.to_dict("records"), references, of_hindcasts)


def _lead_chart(
    title: str, axis: Axis, x: np.ndarray, lines: Mapping[str, tuple[str, pd.Series]], target: float
) -> Chart:
    """Shares by lead time. ``lines`` has the name and the values for each style."""
    # Against an ensemble that is nearly exact at first, skill has no bottom.
    shares = [100 * values.clip(lower=-1).to_numpy() for _, values in lines.values()]
    y = Axis.around(f"{title} (%)", *shares, 100 * target, 100 if target else 0)
    chart = Chart(title, axis, y)
    chart.add_level(100 * target, "target")
    for (style, (name, _)), values in zip(lines.items(), shares, strict=True):
        chart.add_line(x, values, style, name)
        chart.add_dots(x, values, f"{style} small")
    return chart

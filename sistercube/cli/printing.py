"""What the commands print. Results go to standard output, and all else to standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from sistercube.cube.faults import problem_name
from sistercube.cube.forecasts import lead_label
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    LEVEL,
    PERIODS,
    QUANTILE,
    STATION,
    TIME,
    problem_dims,
)
from sistercube.cube.time import label
from sistercube.errors import Status
from sistercube.pipeline import Result
from sistercube.pipeline.result import data_of
from sistercube.report import suggest_error_model

_MOST_WARNINGS = 60
_MOST_ROWS = 60
_SHORT_TABLE = 16


def note(text: str) -> None:
    """Say something that is not a result."""
    print(text, file=sys.stderr, flush=True)


def show_warnings(warnings: Sequence[str]) -> None:
    """The first of a run's warnings."""
    for message in warnings[:_MOST_WARNINGS]:
        note(f"warning: {message}")
    if len(warnings) > _MOST_WARNINGS:
        note(f"warning: {len(warnings) - _MOST_WARNINGS} more are in scores.csv, under 'message'")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, name in enumerate(header):
        table.add_column(name, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 200
    print()
    console.print(table)


def _number(value: Any, form: str = "#.4g") -> str:
    if np.isnan(value):
        return "-"
    return format(float(value), ".0f" if 1000 <= abs(value) < 1e9 else form).rstrip(".")


def _chance(value: float, least: float) -> str:
    """Beyond the outermost quantiles, only a bound is known."""
    at_end = [text for end, text in ((least, "<"), (1 - least, ">")) if np.isclose(value, end)]
    return f"{at_end[0]}{value:.3g}" if at_end else _number(value, ".3f")


def _percent(level: Any) -> str:
    return f"{100 * float(level):g} %"


def _middle(array: xr.DataArray, keep: str) -> xr.DataArray:
    """The median over the problems that have a value."""
    table = array.transpose(keep, ...).values.reshape(array.sizes[keep], -1)
    known = [row[~np.isnan(row)] for row in table]
    medians = [np.median(row) if row.size else np.nan for row in known]
    return xr.DataArray(medians, {keep: array[keep].values})


def show_scores(scores: xr.Dataset) -> None:
    """Coverage, width and interval score for each level, and a line for each station."""
    scores = scores.compute(scheduler="synchronous")
    if not scores["n_observed"].any():
        print("\nThe predicted period has no observations, so nothing was verified.")
        if "hindcast_coverage" in scores and scores.sizes[LEVEL]:
            past = scores["hindcast_coverage"].sel({LEVEL: 0.9}, method="nearest")
            held = _number(100 * past.mean(), ".0f")
            print(f"In past forecasts, the {_percent(past[LEVEL])} band held {held} % of the time.")
        return
    units = scores["width"].attrs.get("units")
    named = f" ({units})" if units else ""
    columns = {"coverage": ".3f", "below": ".3f", "above": ".3f"}
    columns |= {"width": "#.4g", "interval_score": "#.4g"}
    middle = {name: _middle(scores[name], LEVEL) for name in columns}
    _table(
        ["level", "coverage", "below", "above", f"width{named}", f"interval score{named}"],
        (
            [_percent(level), *(_number(middle[n][at], form) for n, form in columns.items())]
            for at, level in enumerate(scores[LEVEL].values)
        ),
    )
    scored, missing = int(scores["n_observed"].sum()), int(scores["n_missing"].sum())
    counted = f"Steps scored: {scored}. Left out for want of an observation: {missing}."
    if LEAD_TIME in scores.dims and scores[LEAD_TIME].dtype.kind == "m" and scores.sizes[LEVEL]:
        print(f"Medians over the lead times. {counted}")
        _show_lead_times(scores.sel({LEVEL: 0.9}, method="nearest"))
        return
    count = int((scores["n_observed"] > 0).sum())
    kind = "stations" if scores["status"].dims == (STATION,) else "problems"
    print(f"Medians over {count} {kind}. {counted}" if scores["status"].size > 1 else counted)
    if 1 < scores["status"].size <= _MOST_ROWS and scores.sizes[LEVEL]:
        _show_each(scores.sel({LEVEL: 0.9}, method="nearest"))


def _spread_over(count: int, most: int) -> np.ndarray:
    """Positions of so many rows at the most, close together at the start."""
    return (
        np.arange(count)
        if count <= most
        else np.unique(np.geomspace(1, count, most).round()).astype(int) - 1
    )


def _show_lead_times(scores: xr.Dataset) -> None:
    """One level's scores by lead time, beside those of the forecasts that it must beat."""
    level, own = _percent(scores[LEVEL]), scores["interval_score"]
    columns = {f"{level} coverage": scores["coverage"], "interval score": own}
    for name, words in (("raw", "the raw ensemble's"), ("climatology", "climatology's")):
        if f"{name}_interval_score" in scores:
            columns[f"over {words}"] = own / scores[f"{name}_interval_score"]
    middle = [_middle(column, LEAD_TIME).values for column in columns.values()]
    leads = scores.indexes[LEAD_TIME]
    _table(
        ["lead time", *columns],
        (
            [lead_label(leads[at]), *(_number(values[at], "#.3g") for values in middle)]
            for at in _spread_over(len(leads), _SHORT_TABLE)
        ),
    )


def _periods(scores: xr.Dataset, name: str) -> list[str]:
    """The distinct periods of that name, if the scores are a run's."""
    texts = scores.get(f"{name}_period")
    return [] if texts is None else sorted(set(texts.values.ravel().tolist()) - {""})


def _show_each(scores: xr.Dataset) -> None:
    status, level = scores["status"], _percent(scores[LEVEL])
    periods = [name for name in PERIODS if _periods(scores, name)]
    rows = []
    for index in np.ndindex(status.shape):
        position = dict(zip(status.dims, index, strict=True))
        one = {
            name: v.isel(position, missing_dims="ignore") for name, v in scores.variables.items()
        }
        rows.append(
            [
                problem_name(status, position).removeprefix(f"{STATION} "),
                Status(int(one["status"])).name.lower(),
                *(str(one[f"{name}_period"].values) for name in periods),
                _number(one["coverage"], ".3f"),
                _number(one["interval_score"]),
            ]
        )
    header = [", ".join(map(str, status.dims)), "status", *periods]
    _table([*header, f"{level} coverage", "interval score"], rows)


def _show_periods(scores: xr.Dataset) -> None:
    rows, kinds = [], [kind for kind in ("nse", "kge") if kind in scores]
    for name in PERIODS:
        texts = _periods(scores, name)
        if texts:
            fit = [_middle(scores[kind], "period").sel(period=name) for kind in kinds]
            text = texts[0] if len(texts) == 1 else "various"
            rows.append([name, text, *(_number(value, ".2f") for value in fit)])
    whose = "median" if scores["status"].size > 1 else "mean sister's"
    _table(["period", "from:to", *[f"{whose} NSE", "KGE"][: len(kinds)]], rows)


def _show_bands(prediction: xr.Dataset) -> None:
    """One forecast, or a few steps, are short enough to read."""
    if prediction.sizes.get(ISSUE_TIME) == 1:
        prediction = prediction.isel({ISSUE_TIME: 0}).swap_dims({LEAD_TIME: TIME})
        prediction = prediction.isel({TIME: _spread_over(prediction.sizes[TIME], _SHORT_TABLE)})
    bands = prediction["predictive_quantile"]
    if bands.ndim > 2 or bands.sizes[TIME] > _SHORT_TABLE:
        return
    units = f" ({bands.attrs['units']})" if "units" in bands.attrs else ""
    header = [f"quantiles{units}", *(f"{p:g}" for p in bands[QUANTILE].values)]
    rows = [
        [label(t), *map(_number, row)]
        for t, row in zip(bands[TIME].values, bands.values, strict=True)
    ]
    if "exceedance_probability" in prediction:
        chances = prediction["exceedance_probability"].transpose(TIME, ...)
        header += [f"chance above {value:g}" for value in chances["threshold"].values]
        for row, own in zip(rows, chances.values, strict=True):
            row += [_chance(chance, float(bands[QUANTILE][0])) for chance in own]
    _table(header, rows)


def show_result(result: Result) -> None:
    """What a run chose and found."""
    fit, parameters = result.fit.dataset, result.parameters
    _show_periods(result.scores)
    n_sisters = json.loads(result.scores.attrs["settings"])["n_sisters"]
    trained = f"The error models were trained on {int(fit['n_observed'].sum())} observations"
    missing = 0 if ISSUE_TIME in fit.dims else int(fit["n_missing"].sum())
    left_out = f"; {missing} missing ones were left out" * bool(missing)
    print(f"\n{n_sisters} sister{'s' * (n_sisters != 1)}. {trained}{left_out}.")
    if (
        parameters is not None
        and "r_hat" in parameters.coords
        and parameters["r_hat"].notnull().any()
    ):
        worst = " at worst" if problem_dims(parameters) else ""
        print(
            f"Sampler{worst}: R-hat {float(parameters['r_hat'].max()):.3f}, effective sample size "
            f"{float(parameters['effective_sample_size'].min()):.0f}, acceptance rate "
            f"{float(parameters['acceptance_rate'].min()):.2f}."
        )
    _show_bands(data_of(result).bands)
    show_scores(result.scores)
    _show_gauges(result.gauges)
    _show_ungauged(result.scores, data_of(result).bands)


def _show_gauges(matches: xr.Dataset | None) -> None:
    """Where the gauges lie on a grid: the refused ones first, and then the least alike."""
    if matches is None:
        return
    table = matches.to_dataframe()
    table["doubt"] = np.abs(np.log(table["match_ratio"].astype(float))).where(
        table["matched"], np.inf
    )
    _table(
        ["gauge", "matched by", "cell over gauge", "km away", "refused because"],
        (
            [
                str(row.Index),
                row.match_by,
                _number(row.match_ratio, ".2f"),
                _number(row.match_distance, ".1f"),
                row.match_note,
            ]
            for row in table.sort_values("doubt", ascending=False, kind="stable")[
                :_SHORT_TABLE
            ].itertuples()
        ),
    )
    print(
        f"{table['matched'].sum()} of {len(table)} gauges were matched with a cell; see gauges.csv."
    )


def _show_ungauged(scores: xr.Dataset, bands: xr.Dataset | None = None) -> None:
    """What to expect where there is no gauge, from stations that were left out of the training."""
    if "left_out_coverage" not in scores or not scores.sizes[LEVEL]:
        return
    near = scores.sel({LEVEL: 0.9}, method="nearest")
    coverage, width, score = (
        near[f"left_out_{name}"].mean().compute(scheduler="synchronous").item()
        for name in ("coverage", "width", "interval_score")
    )
    print(
        f"\nWithout a gauge, expect the {_percent(near[LEVEL])} band to cover {coverage:.3f}, with "
        f"a width of {_number(width)} and an interval score of {_number(score)}. These are means "
        "over the gauges, each left out of the training."
    )
    if bands is not None:
        banded = scores["status"].values == Status.OK
        gauged, unlike = (
            int(bands[name].values[banded].sum()) for name in ("gauged", "unlike_training")
        )
        print(f"Of {banded.sum()} places, {gauged} are gauged and {unlike} unlike the training.")


def show_suggestion(result: Result) -> None:
    """Name the error model that suits the input, if the run used another."""
    if suggestion := suggest_error_model(data_of(result).bands, result.fit.dataset):
        print(suggestion)


def show_comparison(comparison: xr.Dataset) -> None:
    """The error models, best first."""
    by, single = "error_model", comparison["status"].size == 1
    near = comparison.sel({LEVEL: 0.9}, method="nearest")
    shown = {n: _middle(near[n], by) for n in ("quantile_score", "ratio", "coverage", "p_value")}
    wins = (comparison["rank"] == 1).sum([d for d in comparison["rank"].dims if d != by])
    order = np.argsort(shown["ratio"].values, kind="stable")
    rows = [
        [
            str(comparison[by].values[at]),
            _number(shown["quantile_score"][at]),
            _number(shown["ratio"][at], ".3f"),
            _number(shown["coverage"][at], ".3f"),
            _number(shown["p_value"][at], ".2g") if single else str(int(wins[at])),
        ]
        for at in order
    ]
    coverage = f"{_percent(near[LEVEL])} coverage"
    last = "p, same as the best" if single else "times best"
    _table(["error model", "quantile score", "ratio to the best", coverage, last], rows)
    print(
        "Held-out years of the train period" + ("." if single else "; medians over the problems.")
    )
    close = [row[0] for row, at in zip(rows, order, strict=True) if shown["p_value"][at] >= 0.05]
    doubt = (
        f" Chance alone could explain its lead over {', '.join(close)}." if close and single else ""
    )
    _show_ungauged(comparison)
    print(f"\nBest: --error-model {rows[0][0]}.{doubt}")

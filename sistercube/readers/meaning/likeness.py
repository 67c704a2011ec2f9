"""Hold sisters against observations, to catch what no name or attribute shows."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, LEAD_TIME, SISTER, SISTERS, TIME, listing
from sistercube.errors import warn
from sistercube.readers.options import OBSERVED
from sistercube.readers.parsing.time_axis import as_seconds
from sistercube.readers.record import Record, in_memory

_SOME_SISTERS = 16
_SOME_PROBLEMS = 50
_SOME_STEPS = 2000
_FEWEST_STEPS = 30
#: The share of the unexplained variance that must go for a shifted fit to be much better.
_MUCH_BETTER = 0.4
_ANOTHER_SCALE = 8


def _pairs(
    sisters: xr.Variable, observed: xr.Variable, stride: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The mean of a few sisters with the observations, for a few problems that are in memory."""
    if not in_memory(sisters, observed):
        return
    sizes = {
        d: n for v in (sisters, observed) for d, n in v.sizes.items() if d not in (SISTER, TIME)
    }
    count = int(np.prod(list(sizes.values())))
    for flat in range(0, count, -(-count // _SOME_PROBLEMS)):
        at: dict = dict(zip(sizes, np.unravel_index(flat, tuple(sizes.values())), strict=True))
        at[TIME] = slice(None, None, stride)
        some, series = (
            v.data[tuple(at.get(d, slice(None)) for d in v.dims)] for v in (sisters, observed)
        )
        with np.errstate(invalid="ignore"):
            yield some[:: -(-len(some) // _SOME_SISTERS)].mean(0), series


def _along_time(record: Record) -> tuple[xr.Variable, xr.Variable]:
    """The sisters and the observations. Of forecasts, the first lead time with what came true."""
    sisters, observed = record.variables[SISTERS], record.variables[OBSERVED]
    if TIME in sisters.dims:
        return sisters, observed
    valid = as_seconds(record.coords[ISSUE_TIME].values)
    valid = valid + record.coords[LEAD_TIME].values[0].astype("m8[s]").view("i8")
    steps = np.searchsorted(as_seconds(record.axis.values()), valid, side="right") - 1
    issues = np.flatnonzero((steps >= 0) & (steps < record.axis.length - 1))
    first = sisters.isel({ISSUE_TIME: issues, LEAD_TIME: 0})
    dims = [TIME if dim == ISSUE_TIME else dim for dim in first.dims]
    return xr.Variable(dims, first.data, first.attrs), observed.isel({TIME: steps[issues]})


def _common(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    both = np.isfinite(first) & np.isfinite(second)
    return (first, second) if both.all() else (first[both], second[both])


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = _common(first, second)
    if len(first) < 2:
        return np.nan
    first, second = first - first.mean(), second - second.mean()
    # Not dot products: BLAS would wake its threads, which costs more than the sums.
    spread = np.sqrt((first * first).sum() * (second * second).sum())
    return float((first * second).sum() / spread) if spread > 0 else np.nan


def _ratio(first: np.ndarray, second: np.ndarray) -> float:
    a, b = (np.abs(values).sum() for values in _common(first, second))
    return float(a / b) if a > 0 and b > 0 else np.nan


def _resemble(sisters: xr.Variable, observed: xr.Variable, factor: float, least: float) -> bool:
    """Whether columns are near the observations in size, and rise and fall with them."""
    stated = {variable.attrs.get("units") for variable in (sisters, observed)} - {None}
    for mean, series in _pairs(sisters, observed, observed.sizes[TIME] // _SOME_STEPS + 1):
        ratio = 1.0 if len(stated) > 1 else _ratio(mean, series)
        is_long = len(_common(mean, series)[0]) >= _FEWEST_STEPS
        if ratio > factor or ratio < 1 / factor or (is_long and _correlation(mean, series) < least):
            return False
    return True


def are_of_one_place(columns: list[np.ndarray], factor: float) -> bool:
    """Whether series rise and fall together, and most of them have about the same size."""
    series = np.stack([column[:: len(column) // _SOME_STEPS + 1] for column in columns])
    series = series.compress((series > -99).all(0), 1)  # Missing codes are still among them.
    if not series.size:
        return True
    sizes = np.abs(series).mean(1)
    ranked, outer = np.sort(sizes), len(sizes) // 10
    if ranked[-1 - outer] > factor * ranked[outer]:
        return False
    if series.shape[1] < _FEWEST_STEPS or len(series) >= 10:
        return True
    total = series.sum(0)
    strays = sum(_correlation(one, total - one) < 0.3 for one in series)
    return strays <= len(series) / 5


def _shift(mean: np.ndarray, series: np.ndarray) -> int:
    """1 if the sisters fit much better one step earlier, -1 if one step later, and otherwise 0."""
    if len(_common(mean, series)[0]) < _FEWEST_STEPS:
        return 0
    fits = {1: _correlation(mean[1:], series[:-1]), -1: _correlation(mean[:-1], series[1:])}
    shift = 1 if fits[1] >= fits[-1] else -1
    unexplained = 1 - max(_correlation(mean, series), 0) ** 2
    is_better = fits[shift] > 0.5 and 1 - fits[shift] ** 2 < (1 - _MUCH_BETTER) * unexplained
    return shift if is_better and unexplained > 1e-9 else 0


def _warn_of_shift(finding: str, shift: int) -> None:
    remedy = (
        "if the model stamps a step at its end, add --stamp end, with the observations in "
        "--observed FILE"
        if shift > 0
        else "check whether the observations are stamped at the end of their step (see --stamp)"
    )
    warn(f"{finding} shifted by one step {'later' if shift > 0 else 'earlier'}; {remedy}")


def check_shift_and_scale(*records: Record) -> None:
    """Warn if the observations fit much better one step off, or seem to be in another unit."""
    pairs = [pair for record in records for pair in _pairs(*_along_time(record))]
    name = listing((record.name for record in records), 1)
    # A forecast's first step often is the latest observation, and issues may lie weeks apart.
    shifts = (
        [] if any(record.is_archive for record in records) else [_shift(*pair) for pair in pairs]
    )
    for shift in (1, -1):
        if shifts.count(shift) > len(shifts) / 2:
            _warn_of_shift(f"{name}: the observations fit the sisters much better", shift)
    ratios = [_ratio(*pair) for pair in pairs]
    far = [f"{r:.3g}" for r in ratios if r > _ANOTHER_SCALE or r < 1 / _ANOTHER_SCALE]
    if len(far) > len(ratios) / 2:
        warn(
            f"{name}: the sisters are {listing(far, 1)} times the observations on average; if "
            "their units differ, give both with --units observed=UNIT --units sister=UNIT"
        )


def check_copy(name: str, own: xr.Variable, observed: xr.Variable) -> None:
    """Warn if a model's copy of the observations is one step off the observations themselves."""
    if own.ndim == observed.ndim == 1 and in_memory(own, observed):
        shift = _shift(own.data, observed.data)
        if shift and _correlation(np.roll(own.data, -shift)[1:-1], observed.data[1:-1]) > 0.9999:
            _warn_of_shift(f"{name} has its own copy of the observations,", shift)


def confirm_sisters(record: Record) -> None:
    """Drop a family of columns that does not resemble the observations, and warn of a weak one."""
    if not record.is_guess or OBSERVED not in record.variables:
        return
    record.is_guess, both = False, _along_time(record)
    if _resemble(*both, factor=2, least=0.5):
        return
    labels = record.coords[SISTER].values.tolist()
    if _resemble(*both, factor=5, least=0.3):
        warn(
            f"{record.name}: {listing(labels)} are taken for sisters, though they resemble the "
            "observations only loosely; --column sister=GLOB confirms it, and --column sister= "
            "leaves them out"
        )
        return
    del record.variables[SISTERS], record.coords[SISTER]
    record.log_unused(SISTERS, "a family that does not resemble the observations")
    record.hints.append(hint_for(record.name, labels, has_observed=True))


def hint_for(path: str, names: list[str], *, has_observed: bool) -> str:
    """What to add to the command if columns without a role should have one."""
    flags = (
        "--column sister=GLOB" if has_observed else "--column observed=NAME or --column sister=GLOB"
    )
    return f"{path} has columns without a role ({listing(names)}); give them one with {flags}"

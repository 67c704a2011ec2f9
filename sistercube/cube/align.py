"""Aligning on purpose: by label, and never to a silently shorter series."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.arrays import as_array
from sistercube.cube.names import METHOD_DIMS, STATION, TIME, Cube, listing
from sistercube.cube.time import calendar, index_of, label, span, time_step
from sistercube.cube.units import same_units
from sistercube.errors import InputError, Status, warn


def check_units(first: str | None, second: str | None, what: str, other: str) -> None:
    """Refuse two known units that differ."""
    if first and second and first != second and not same_units(first, second):
        raise InputError(
            f"the units differ: {first} in {what}, {second} in {other}; convert one of them, "
            "or correct attrs['units'] (--units)"
        )


def check_unique(labels: pd.Index, what: str) -> None:
    """Refuse a label that stands twice."""
    if not labels.is_unique:
        raise InputError(
            f"{labels.name} {listing(labels[labels.duplicated()].unique())} is duplicated in "
            f"{what}; give each its own label"
        )


def positions(wanted: pd.Index, held: pd.Index, what: str) -> np.ndarray:
    """Where each wanted label stands among those held; −1 where it does not."""
    check_unique(held, what)
    found = held.get_indexer(wanted)
    if (found < 0).any() and held.dtype.kind == wanted.dtype.kind == "f":
        # A grid's coordinates come in single precision from one file and in double from another.
        order = np.argsort(held.to_numpy())
        tolerance = 2e-7 * np.abs(wanted.to_numpy())
        near = held[order].get_indexer(wanted, method="nearest", tolerance=tolerance)
        found = np.where(near < 0, -1, order[near])
    return found


def match_problems(
    cube: Cube,
    to: xr.DataArray | xr.Dataset,
    what: str,
    other: str,
    dims: Iterable[Hashable] | None = None,
) -> Cube:
    """Select from ``cube`` the problems of ``to``, by label and in the order of ``to``.

    ``dims`` names the problem dimensions, where ``cube`` has others of its own.
    """
    if STATION in cube.coords and STATION not in cube.dims and STATION in to.coords:
        own = str(cube[STATION].values)
        others = [str(name) for name in np.ravel(to[STATION].values) if str(name) != own]
        if others and not cube[STATION].ndim:
            raise InputError(
                f"the stations differ: {own} in {what}, {listing(others)} in {other}; if that is "
                "meant, drop a label with .drop_vars('station')"
            )
    for dim in cube.dims if dims is None else dims:
        if dim in METHOD_DIMS or (dim not in to.dims and dim not in to.coords):
            continue
        if dim not in cube.indexes or dim not in to.coords:
            if dim in cube.indexes or dim in to.coords or cube.sizes[dim] != to.sizes[dim]:
                raise InputError(
                    f"{dim!r} cannot be matched between {what} and {other}; "
                    f"give both a coordinate that labels each {dim}"
                )
            continue
        cube = select_like(cube, to, dim, what, other)
    return cube


def select_like(
    cube: Cube, to: xr.DataArray | xr.Dataset, dim: Hashable, what: str, other: str
) -> Cube:
    """Select along one dimension the labels that ``to`` has, refusing any that ``cube`` lacks."""
    held, wanted = cube.get_index(dim), pd.Index(np.atleast_1d(to[dim].values))
    if dim in to.dims and held.equals(wanted) and held.is_unique:
        return cube
    found = positions(wanted, held, what)
    if (found < 0).any():
        raise InputError(
            f"{dim} {listing(wanted[found < 0])} is in {other} but not in {what}, which has "
            f"{listing(held)}; select the common ones with .sel({dim}=...)"
        )
    chosen = found if dim in to.dims else int(found[0])
    return cube.isel({dim: chosen}).assign_coords({dim: to[dim].variable})


def in_calendar_of(cube: Cube, to: Any, what: str, other: str) -> Cube:
    """`dated_like`, which refuses another calendar."""
    if calendar(cube) != calendar(to):
        raise InputError(
            f"the calendars differ: {calendar(cube)} in {what}, {calendar(to)} in {other}; "
            "give both the same, for example with .convert_calendar()"
        )
    return dated_like(cube, to)


def dated_like(cube: Cube, to: Any) -> Cube:
    """The same standard dates, held by NumPy or by cftime as those of ``to`` are."""
    held, wanted = index_of(cube), index_of(to)
    if calendar(held) != "standard" or type(held[0]) is type(wanted[0]):
        return cube
    as_cftime = isinstance(wanted, xr.CFTimeIndex)
    return cube.convert_calendar(getattr(wanted, "calendar", "standard"), use_cftime=as_cftime)


def match_time(cube: Cube, to: Any, what: str, other: str, *, overlap: bool = True) -> Cube:
    """Put ``cube`` on the sorted time axis of ``to``, with NaN where it has no step.

    Another calendar or time step is refused, and with ``overlap`` so are axes that share no step.
    """
    cube = in_calendar_of(cube, to, what, other)
    held, wanted = index_of(cube), index_of(to)
    if held.equals(wanted):
        return cube
    step, other_step = time_step(held), time_step(wanted)
    if step and other_step and step != other_step:
        raise InputError(
            f"the time steps differ: {step} in {what}, {other_step} in {other}; "
            "resample one of them, or reindex it with NaN where it has no value"
        )
    found = held.get_indexer(wanted)
    interleaved = held[0] <= wanted[-1] and wanted[0] <= held[-1]
    if (found < 0).all() and (overlap or interleaved):
        remedy = (
            f"their stamps differ ({label(held[0])} against {label(wanted[0])}), so give both the "
            "same, for example with .dt.floor('D')"
            if interleaved
            else "give series that cover the same dates"
        )
        raise InputError(
            f"there are no common time steps in {what} ({span(held)}) and {other} "
            f"({span(wanted)}); {remedy}",
            Status.NO_DATA,
        )
    if found[0] >= 0 and np.all(np.diff(found) == 1):
        return cube.isel({TIME: slice(found[0], found[-1] + 1)})
    return cube.reindex({TIME: wanted})


def align_observed(observed: Any, to: xr.DataArray, other: str) -> xr.DataArray:
    """Observations on the time axis and problems of ``to``, which ``other`` names in messages."""
    return match_time(observed_at_problems(observed, to, other), to, "the observations", other)


def observed_at_problems(observed: Any, to: xr.DataArray, other: str) -> xr.DataArray:
    """Observations for the problems of ``to`` and in its units, on their own time axis."""
    what = "the observations"
    is_table, observed = isinstance(observed, pd.DataFrame), as_array(observed, "observed", what)
    if is_table and observed.sizes.get(STATION, 1) > 1 and STATION not in (*to.dims, *to.coords):
        raise InputError(
            f"{what} are of several stations, and {other} of none; select one station, or name "
            "the level that holds them, as in .rename_axis(columns=['station', 'sister'])"
        )
    for dim in METHOD_DIMS:
        if dim != TIME and dim in observed.dims:
            raise InputError(
                f"{what} have a {dim!r} dimension; they are one series for each problem, "
                "so check the order of the arguments"
            )
    check_units(observed.attrs.get("units"), to.attrs.get("units"), what, other)
    if to.sizes.get(STATION, 1) > 1 and STATION not in (*observed.dims, *observed.coords):
        warn(f"{what} are one series, and stand for every station of {other}; is that meant?")
    return match_problems(observed, to, what, other)

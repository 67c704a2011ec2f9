"""Lay records on one time axis, and match their stations and grids by label."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sistercube.cube.names import SISTER, STATION, TIME, listing
from sistercube.errors import InputError, warn
from sistercube.readers.axis import Axis, spread, union
from sistercube.readers.part import Part
from sistercube.readers.stations import Labels


def _laid_on(part: Part, axis: Axis) -> Part:
    if part.axis == axis:
        return part
    positions = part.axis.positions_on(axis)
    variables = {
        name: xr.Variable(
            v.dims, spread(v.data, v.dims.index(TIME), positions, axis.length), v.attrs
        )
        for name, v in part.variables.items()
    }
    return replace(part, axis=axis, variables=variables)


def on_one_axis(parts: list[Part]) -> list[Part]:
    axis = union([part.axis for part in parts], [part.name for part in parts])
    return [_laid_on(part, axis) for part in parts]


def agree(first: Part, second: Part, name: str) -> bool | None:
    """Whether two records have the same values wherever both have one; None if that is nowhere."""
    if first.axis.step != second.axis.step or first.axis.calendar != second.axis.calendar:
        return None
    a, b = first.variables[name], second.variables[name]
    start, end = max(first.axis.first, second.axis.first), min(first.axis.last, second.axis.last)
    if start > end or {**a.sizes, TIME: 0} != {**b.sizes, TIME: 0}:
        return None if start > end else False

    def shared(part: Part) -> np.ndarray:
        ends = [(time - part.axis.first) // part.axis.step.size for time in (start, end)]
        return (
            part.variables[name].isel({TIME: slice(ends[0], ends[1] + 1)}).transpose(*a.dims).values
        )

    x, y = shared(first), shared(second)
    both = ~np.isnan(x) & ~np.isnan(y)
    return bool(np.allclose(x[both], y[both], rtol=1e-6, atol=0)) if both.any() else None


def check_overlap(first: Part, others: list[Part]) -> None:
    for other in others:
        axis = union([first.axis, other.axis], [first.name, other.name])
        a, b = first.axis.positions_on(axis), other.axis.positions_on(axis)
        if max(a[0], b[0]) > min(a[-1], b[-1]):
            raise InputError(
                f"there are no common time steps: {first.name} covers {first.axis.describe()}, and "
                f"{other.name} covers {other.axis.describe()}; check the files, or add --along "
                "station or --along time"
            )


def aligned(part: Part, base: Part) -> Part:
    """A record with its stations in the order of another's, and on the same grid."""
    variables, coords = dict(part.variables), dict(part.coords)
    sizes = {
        str(d): n for v in variables.values() for d, n in v.sizes.items() if d not in (SISTER, TIME)
    }
    theirs = {d: n for v in base.variables.values() for d, n in v.sizes.items()}
    for dim in sizes.keys() & theirs.keys():
        own, wanted = coords.get(dim), base.coords.get(dim)
        if own is None or wanted is None:
            if dim == STATION or sizes[dim] != theirs[dim]:
                raise InputError(
                    f"{part.name} and {base.name} cannot be matched without {dim} labels; add them"
                )
            continue
        if own.equals(wanted) or (
            own.shape == wanted.shape
            and own.dtype.kind == wanted.dtype.kind == "f"
            and np.allclose(own, wanted, rtol=1e-6)
        ):
            continue
        index = Labels(own.values.tolist())
        rows = [
            index.find(x) if dim == STATION else index.exact.get(str(x))
            for x in wanted.values.tolist()
        ]
        lacking = [x for x, row in zip(wanted.values.tolist(), rows, strict=True) if row is None]
        if len(lacking) == len(rows) or (lacking and dim != STATION):
            raise InputError(
                f"{part.name} has no {dim} {listing(lacking)} of {base.name}, only "
                f"{listing(own.values)}; give both the same labels"
            )
        if lacking:
            warn(f"{part.name} has no station {listing(lacking)}, whose values are left missing")
        found, taken = (
            xr.Variable(dim, [row is not None for row in rows]),
            [row or 0 for row in rows],
        )
        for group in (variables, coords):
            for name, variable in group.items():
                if dim in variable.dims:
                    blank = "" if variable.dtype.kind == "U" else np.nan
                    group[name] = variable.isel({dim: taken}).where(found, blank)
                    group[name].attrs = variable.attrs
        coords[dim] = wanted
    return replace(part, variables=variables, coords=coords)

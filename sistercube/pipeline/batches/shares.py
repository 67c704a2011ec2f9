"""Results as plain arrays: each block's share of them, and how shares are joined.

Joining thousands of Datasets would cost more than computing them. So the form of the result is
found once, as a `Form`, and blocks deliver nothing but values.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import ISSUE_TIME, SISTER, TIME, in_order
from sistercube.pipeline.batches.cutting import Place, shape_of, within

#: Named Datasets, such as ``"record"`` and ``"fit"``: what a job takes, and what it gives.
Groups = dict[str, xr.Dataset]
#: For each group, the positions that its steps have along `time` or `issue_time`.
Spans = dict[str, Place]
STATUS, MESSAGE = "status", "message"
#: The group of the job's own `STATUS` and `MESSAGE`.
STEP = "step"


@dataclass(frozen=True)
class Slot:
    """One variable of the result. ``sizes`` has its dimensions, at their largest."""

    group: str
    name: str
    sizes: Mapping[str, int]
    dtype: np.dtype

    @property
    def key(self) -> str:
        """Its name among those of all groups."""
        return f"{self.group}/{self.name}"

    @property
    def nbytes(self) -> int:
        """The most that it can take."""
        return math.prod(self.sizes.values()) * self.dtype.itemsize

    @property
    def fill(self) -> Any:
        """Its value where a problem has none."""
        return {"f": np.nan, "O": "", "M": "NaT", "m": "NaT"}.get(self.dtype.kind, 0)

    def window(self, place: Place, spans: Spans) -> Place:
        """The positions that it has for some of the problems and steps."""
        known = place | spans.get(self.group, {})
        return {dim: known.get(dim, slice(0, size)) for dim, size in self.sizes.items()}


@dataclass(frozen=True)
class Share:
    """The results of the problems at ``place``, by `Slot.key`. Failed ones have only a status."""

    place: Place
    arrays: Mapping[str, np.ndarray]
    spans: Spans = field(default_factory=dict)
    #: Each text, with the position of the problem that it is about if that is known.
    warnings: Sequence[tuple[str, dict[str, int] | None]] = ()


def time_axes(dataset: xr.Dataset) -> list[str]:
    """The dimensions along which problems may cover different stretches."""
    return [dim for dim in (TIME, ISSUE_TIME) if dim in dataset.dims]


@dataclass(frozen=True)
class Form:
    """What the results of a job look like, whatever their values."""

    #: The variables that blocks deliver, each over its own dimensions and all the problems'.
    slots: Sequence[Slot]
    #: All the steps that any group may have along each of `time_axes`.
    axes: Mapping[str, pd.Index]
    #: The sizes of each group of the template.
    sizes: Mapping[str, Mapping[Any, int]]

    @classmethod
    def of(cls, template: Groups, record: xr.Dataset, whole: Place) -> "Form":
        """The form of a job's results for a record, given those for one blank problem of it."""
        problems = shape_of(whole)
        axes = {a: own.indexes[a] for own in (*template.values(), record) for a in time_axes(own)}
        slots = [
            Slot(STEP, STATUS, problems, np.dtype("int8")),
            Slot(STEP, MESSAGE, problems, np.dtype(object)),
        ]
        for group, dataset in template.items():
            for name, variable in dataset.variables.items():
                if name in record.coords or name in dataset.dims or name == SISTER:
                    continue
                own = {d: len(axes[d]) if d in axes else n for d, n in variable.sizes.items()}
                sizes = {dim: n for dim, n in own.items() if dim not in problems} | problems
                order = in_order(xr.DataArray(np.empty((0,) * len(sizes)), dims=list(sizes))).dims
                if ISSUE_TIME in sizes:  # Forecasts have an order of their own.
                    order = tuple(sizes)
                dtype = np.dtype(object) if variable.dtype.kind in "UT" else variable.dtype
                slots.append(Slot(group, str(name), {str(d): sizes[d] for d in order}, dtype))
        return cls(slots, axes, {group: dict(own.sizes) for group, own in template.items()})

    @property
    def whole_spans(self) -> Spans:
        """The most that the groups can cover."""
        axes = self.axes
        return self.spans(
            {g: {a: axes[a] for a in axes if a in own} for g, own in self.sizes.items()}
        )

    def spans(self, steps: Mapping[str, Mapping[str, pd.Index]]) -> Spans:
        """Where each group's steps lie on the axes."""

        def span(axis: str, own: pd.Index) -> slice:
            first, last = self.axes[axis].get_indexer(own[[0, -1]]).tolist()
            return slice(first, last + 1)

        return {group: {a: span(a, own) for a, own in of.items()} for group, of in steps.items()}


def covering(spans: Iterable[Spans]) -> Spans:
    """For each group and axis, the stretch that holds all of these."""
    found: Spans = {}
    for own in spans:
        for group, axes in own.items():
            for axis, span in axes.items():
                old = found.setdefault(group, {}).get(axis, span)
                found[group][axis] = slice(min(old.start, span.start), max(old.stop, span.stop))
    return found


def gather(slot: Slot, shares: Iterable[Share], place: Place, spans: Spans) -> np.ndarray:
    """One variable's values at a place, from the shares that lie in it."""
    window = slot.window(place, spans)
    values = np.full(tuple(shape_of(window).values()), slot.fill, slot.dtype)
    for share in shares:
        if slot.key in share.arrays:
            own = within(slot.window(share.place, share.spans), window)
            assert all(span.start >= 0 for span in own.values()), f"{slot.key} starts too early"
            where: Any = (*own.values(), ...)
            values[where] = share.arrays[slot.key]
    return values


def join(shares: Sequence[Share], place: Place, slots: Sequence[Slot]) -> Share:
    """One share from those that fill a place."""
    if len(shares) == 1:
        return shares[0]
    spans = covering(share.spans for share in shares)
    held = [slot for slot in slots if any(slot.key in share.arrays for share in shares)]
    arrays = {slot.key: gather(slot, shares, place, spans) for slot in held}
    return Share(place, arrays, spans, [told for share in shares for told in share.warnings])

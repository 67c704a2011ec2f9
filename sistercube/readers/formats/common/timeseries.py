"""One parameter at one station, as a format hands it over."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sistercube.cube.time import DAY
from sistercube.readers.formats.common.parameters import Holds
from sistercube.readers.meaning.vocabulary import DISCHARGE
from sistercube.readers.source import Stamps


@dataclass(eq=False)
class TimeSeries:
    """The values of one parameter at one station."""

    #: The same for each station, and what ``--column`` takes.
    name: str
    holds: Holds
    stamps: Stamps
    values: np.ndarray
    fault: str | None = None
    unit: str | None = None
    #: None if the series holds for any station of the file.
    station: str | None = None
    #: Any of ``area`` in km², ``latitude`` and ``longitude``. NaN is unknown.
    place: dict[str, float] = field(default_factory=dict)
    #: What tells it from another series of the same name and station, such as a sensor.
    detail: str = ""
    #: The ensemble member, and the time of issue in seconds UTC: one, or one for each value.
    member: Any = None
    issued: Any = None
    #: In a table, its column's header and position, which ``--column`` takes too.
    column: str = ""
    position: int | None = None
    #: The usual distance of its times in seconds, which `assemble` finds. One value has none.
    step: int | None = None

    @property
    def is_discharge(self) -> bool:
        return self.holds[0] == DISCHARGE

    @property
    def pace(self) -> str:
        """Series of different paces cannot share a time axis."""
        if self.stamps.months or (self.step or 0) > 27 * DAY:
            return (
                "yearly" if self.stamps.months == 12 or (self.step or 0) > 300 * DAY else "monthly"
            )
        return "subdaily" if (self.step or DAY) < 0.75 * DAY else "daily"


def group_by(
    series: Iterable[TimeSeries], key: Callable[[TimeSeries], Hashable]
) -> dict[Any, list[TimeSeries]]:
    groups = defaultdict(list)
    for one in series:
        groups[key(one)].append(one)
    return groups


def join_pieces(series: list[TimeSeries]) -> list[TimeSeries]:
    """Make one series of a parameter's members, issues and stretches of time at one station."""

    def key(one: TimeSeries) -> Hashable:
        labels = one.name, one.station, one.detail, one.unit, one.holds
        return labels, one.member is None, one.issued is None

    joined, steps = [], {}
    for pieces in group_by(series, key).values():
        one = replace(pieces[0], fault=next((p.fault for p in pieces if p.fault), None))
        if len(pieces) > 1:
            one.values = np.concatenate([piece.values for piece in pieces])
            one.stamps = concatenate_stamps([piece.stamps for piece in pieces])
        for label, dtype in (("member", object), ("issued", "int64")):
            if getattr(one, label) is not None:
                each = [np.full(len(p.values), getattr(p, label), dtype) for p in pieces]
                setattr(one, label, np.concatenate(each))
        if id(one.stamps) not in steps:  # A wide table's columns share their stamps.
            distances = np.sort(np.diff(np.sort(one.stamps.values)))
            distances = distances[distances > 0]
            steps[id(one.stamps)] = int(distances[len(distances) // 4]) if distances.size else None
        one.step = steps[id(one.stamps)]
        joined.append(one)
    return joined


def concatenate_stamps(pieces: Sequence[Stamps]) -> Stamps:
    starts = np.cumsum([0, *(len(piece.values) for piece in pieces)])

    def place(index: int) -> str:
        number = int(np.searchsorted(starts, index, "right")) - 1
        return pieces[number].place(index - int(starts[number]))

    offsets = [np.zeros_like(p.values) if p.offsets is None else p.offsets for p in pieces]
    values = np.concatenate([piece.values for piece in pieces])
    return replace(pieces[0], values=values, offsets=np.concatenate(offsets), place=place)


def name_apart(series: list[TimeSeries]) -> list[TimeSeries]:
    """Give a name one meaning, one pace, and one series at each station."""
    for group in group_by(series, lambda one: one.name).values():
        if len({one.pace for one in group if one.step}) > 1:
            for one in group:
                one.name += f"_{one.pace}"
    kinds: dict[str, Hashable] = {}
    taken = set()
    for one in series:
        kind = one.holds, one.member is None, one.issued is None, one.station is None
        stem, count = one.name, 1
        while (one.name, one.station) in taken or kinds.setdefault(one.name, kind) != kind:
            count += 1
            one.name = f"{stem}_{one.detail if one.detail and count == 2 else count}"
        taken.add((one.name, one.station))
    return series

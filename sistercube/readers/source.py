"""What a file holds, in one form for tables and NetCDF, before any role is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import TIME

#: NumPy's calendar.
STANDARD = "proleptic_gregorian"


@dataclass
class Stamps:
    """A file's times in its own order: seconds since 1970, or integers if there is no calendar."""

    values: np.ndarray
    calendar: str | None = STANDARD
    #: Where the value with this index stands, such as "line 12".
    place: Callable[[int], str] = lambda index: f"step {index + 1}"
    #: The values mark the end of each step, by the file's time bounds or by its format.
    bounded: bool = False
    #: The values name whole months or years.
    months: int = 0
    #: Seconds ahead of UTC, where the file gives a zone.
    offsets: np.ndarray | None = None

    def in_utc(self) -> np.ndarray:
        return self.values if self.offsets is None else self.values - self.offsets


@dataclass
class Series:
    """One column or variable. Text has no ``data``."""

    name: str
    data: Any = None
    dims: tuple[str, ...] = (TIME,)
    position: int | None = None
    unit: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    #: A bad cell. It stops the reading only if this series is used.
    fault: str | None = None
    #: What the format says that it holds, in the terms of `meaning.vocabulary`. With a quantity,
    #: the name is not interpreted. The origin is "observed", "sister", or None if it is not told.
    quantity: str | None = None
    origin: str | None = None

    @property
    def in_memory(self) -> bool:
        return isinstance(self.data, np.ndarray)


@dataclass
class Source:
    """One file's series on their common times."""

    path: str
    form: str
    stamps: Stamps
    series: list[Series]
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    station: str | None = None
    has_header: bool = True
    #: Columns that served as times or keys, and what for.
    spent: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: What the text around a table says of a series that has no telling name, or no unit.
    about_discharge: bool = False
    about_water_temperature: bool = False
    discharge_unit: str | None = None
    missing: tuple[float, ...] = ()
    #: The times of issue of series over (issue_time, lead_time). If there are no others, `stamps`
    #: are not used. One forecast over `time` has the scalar coordinate `issue_time` instead.
    issues: Stamps | None = None
    #: The global attributes of a NetCDF file.
    attrs: dict[str, Any] = field(default_factory=dict)

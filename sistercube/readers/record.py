"""A record while it is put together, and the log of how its files were understood."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube import units
from sistercube.cube.forecasts import with_valid_time
from sistercube.cube.names import ISSUE_TIME, SISTER, SISTERS, STATION, TIME
from sistercube.errors import InputError
from sistercube.readers.options import HALVES
from sistercube.readers.parsing.time_axis import Axis


@dataclass
class FileLog:
    """How one file was understood, for people."""

    path: str
    form: str = ""
    period: str = ""
    #: The columns in use, by role, and the others with the reason.
    used: dict[str, list[str]] = field(default_factory=dict)
    ignored: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class Record:
    """A record in the making, from one file or from several."""

    name: str
    axis: Axis
    variables: dict[str, xr.Variable]
    coords: dict[str, xr.Variable]
    station: str | None = None
    hints: list[str] = field(default_factory=list)
    #: Roles that another file's column would fill better.
    weak: set[str] = field(default_factory=set)
    #: The sisters are a family of columns that has not been held against observations yet.
    is_guess: bool = False
    file_logs: list[FileLog] = field(default_factory=list)
    #: Reads the file once more, if the variables hold only blanks in place of its values.
    read_again: "Callable[[], Record] | None" = None

    @property
    def is_archive(self) -> bool:
        """Whether it holds forecasts over (issue_time, lead_time)."""
        return ISSUE_TIME in self.coords and self.coords[ISSUE_TIME].ndim > 0

    @property
    def has_series(self) -> bool:
        """Whether anything lies along `axis`, which otherwise only spans the valid times."""
        return any(TIME in variable.dims for variable in self.variables.values())

    def log_unused(self, name: str, reason: str) -> None:
        """Log that the columns of a variable are not used after all."""
        for file_log in self.file_logs:
            for role in (SISTER if name == SISTERS else name, *HALVES.get(name, ())):
                if role in file_log.used:
                    file_log.ignored.setdefault(reason, []).extend(file_log.used.pop(role))

    def convert(self, name: str, to: str, area: Any = None) -> None:
        """Bring a variable to a unit."""
        variable = self.variables[name]
        if variable.attrs.get("units") == to:
            return
        result = convert_variable(variable, name, to, self, area)
        self.variables[name] = result.copy(data=variable.data) if self.read_again else result

    def load(self) -> "Record":
        """The record with its values, in the units that it has been given since it was read."""
        if self.read_again is None:
            return self
        read = self.read_again()
        shapes = [{n: v.shape for n, v in r.variables.items()} for r in (self, read)]
        if read.axis != self.axis or shapes[0] != shapes[1]:
            raise InputError(f"{self.name} has changed since it was first read; start again")
        read.coords = self.coords
        for name, variable in self.variables.items():
            if "units" in variable.attrs:
                read.convert(name, variable.attrs["units"])
        return read

    def of_station(self, row: int) -> "Record":
        """One station of many."""
        variables, coords = (
            {n: v.isel({STATION: row}, missing_dims="ignore") for n, v in group.items()}
            for group in (self.variables, self.coords)
        )
        station = str(coords.pop(STATION).values.item())
        return replace(self, variables=variables, coords=coords, station=station)

    def take_coords(self, coords: dict[str, xr.Variable]) -> None:
        """Add coordinates. Where a new one has no value, the old one's stays."""
        for name, coord in coords.items():
            if name in self.coords and coord.dtype.kind == "f":
                coord = coord.fillna(self.coords[name])
            if coord.dtype.kind != "f" or not np.isnan(coord.data).all():
                self.coords[name] = coord


def in_memory(*variables: xr.Variable) -> bool:
    """Whether none is lazy. Asking for their chunks takes many times as long."""
    return all(isinstance(variable.data, np.ndarray) for variable in variables)


def convert_variable(
    variable: xr.Variable, name: str, to: str, part: Record, area: Any
) -> xr.Variable:
    """A variable in another unit, with the part's time axis and, unless one is given, its area."""
    if variable.attrs.get("units") == to:
        return variable
    coords = {key: c for key, c in part.coords.items() if key in (*variable.dims, "area")}
    coords = {key: c for key, c in coords.items() if set(c.dims) <= set(variable.dims)}
    role = SISTER if name == SISTERS else name
    array = xr.DataArray(variable, coords, name=role)
    is_series = TIME in variable.dims
    array = array.assign_coords({TIME: part.axis.values()}) if is_series else with_valid_time(array)
    try:
        return units.convert(array, to, area=area).variable
    except InputError as error:
        raise InputError(f"{part.name}: {error}") from None


@dataclass
class ReadingLog:
    """How each file was understood, and notes on how they were combined."""

    file_logs: list[FileLog] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

"""A file's series as candidates for the roles, with what their names and attributes say."""

import re
import shlex
from dataclasses import dataclass, field, replace

import numpy as np

from sistercube.cube import units
from sistercube.cube.names import SISTER, listing
from sistercube.errors import InputError
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.names import Meaning, compact_name, meaning, without_unit
from sistercube.readers.meaning.vocabulary import (
    DISCHARGE,
    FLAG,
    OTHER,
    WATER_LEVEL,
    WATER_TEMPERATURE,
)
from sistercube.readers.options import HALVES
from sistercube.readers.source import Series, Source

#: What can be predicted without being named, in the order of preference.
PREDICTED = (DISCHARGE, WATER_LEVEL, WATER_TEMPERATURE)


@dataclass(eq=False)
class Column:
    """A series with what is known of it, and the role that it gets or the reason for none."""

    series: Series
    meaning: Meaning
    role: str | None = None
    reason: str = ""

    @property
    def name(self) -> str:
        return self.series.name

    @property
    def is_empty(self) -> bool:
        """Whether it holds nothing but missing values and the codes for them."""
        data = self.series.data
        if not self.series.in_memory or self.series.fault or data.flat[0] > -99:
            return False
        return not (data > -99).any() and len(np.unique(data[~np.isnan(data)])) <= 1


@dataclass
class Roles:
    """The outcome for one file."""

    columns: list[Column]
    #: The quantity of the observations and the sisters.
    predicted: str = DISCHARGE
    hints: list[str] = field(default_factory=list)
    #: The sisters are a family of columns that only their likeness to observations can confirm.
    is_guess: bool = False
    #: Roles that the user named, and roles that a column has for want of a better one.
    named: set[str] = field(default_factory=set)
    weak: set[str] = field(default_factory=set)

    def of(self, role: str) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def free(self, *quantities: str | None) -> list[Column]:
        """The columns of numbers without a role that hold one of these quantities."""
        return [
            column
            for column in self.columns
            if column.role is None
            and column.series.data is not None
            and column.meaning.quantity in quantities
        ]


def meaning_of(series: Series, source: Source) -> Meaning:
    if series.quantity:
        origin = series.origin or (SISTER if SISTER in series.dims else None)
        return Meaning(series.quantity, origin, series.unit and units.canonical(series.unit))
    said = meaning(series.name)
    said = replace(said, origin=series.origin) if series.origin else said
    if said.quantity in ("temperature", *HALVES["temperature"]) and source.about_water_temperature:
        said = replace(said, quantity=WATER_TEMPERATURE)
    attrs = series.attrs
    if "flag_values" in attrs or "flag_meanings" in attrs:
        return Meaning(FLAG)
    standard = words.STANDARD_NAMES.get(str(attrs.get("standard_name")))
    if standard == "temperature":  # The same standard name serves minimum, mean and maximum.
        extreme = re.search(r"time: (min|max)", str(attrs.get("cell_methods")))
        by_name = said.quantity if said.quantity in HALVES["temperature"] else standard
        standard = f"t{extreme[1]}" if extreme else by_name
    if standard and said.quantity != FLAG:
        said = replace(said, quantity=standard)
    if attrs and said.quantity in (None, DISCHARGE, "evaporation"):
        told = meaning(str(attrs.get("long_name", "")))
        is_finer = said.quantity is None or (said.quantity, told.quantity) == ("evaporation", "pet")
        if is_finer and (not said.origin or told.quantity not in (FLAG, OTHER)):
            said = replace(said, quantity=told.quantity)
    if attrs and said.quantity in (None, *PREDICTED, "evaporation"):
        said = replace(said, origin=said.origin or meaning(str(attrs.get("long_name", ""))).origin)
    if series.unit:
        said = replace(said, unit=units.canonical(series.unit))
    if SISTER in series.dims and said.quantity in (None, *PREDICTED) and said.origin is None:
        said = replace(said, origin=SISTER)
    is_flow = said.quantity == DISCHARGE or (said.quantity is None and said.origin)
    if said.unit is None and is_flow and source.discharge_unit:
        said = replace(said, unit=source.discharge_unit)
    return _check_against_unit(said, series.name)


def _check_against_unit(said: Meaning, name: str) -> Meaning:
    """A unit can show that a name misleads, as in "P (mg/l)", or stand in for a name."""
    if said.unit is None or said.quantity in (FLAG, OTHER):
        return said
    unit = units.parse(said.unit)
    is_temperature = said.quantity in ("temperature", *HALVES["temperature"], WATER_TEMPERATURE)
    if unit is None:
        is_vague = len(compact_name(name)) == 1 and said.quantity != DISCHARGE
        return replace(said, quantity=OTHER) if is_vague else said
    if said.quantity is None and unit.kind == "volume" and unit.period and said.origin is None:
        return (
            replace(said, quantity=DISCHARGE) if compact_name(name) in words.VALUE_WORDS else said
        )
    if said.quantity is None and said.origin and unit.kind == "temperature":
        return replace(said, quantity=WATER_TEMPERATURE)
    is_snow_depth = said.quantity == "snow" and unit.name in ("cm", "in", "m", "ft")
    is_wrong = is_temperature != (unit.kind == "temperature")
    return replace(said, quantity=OTHER) if is_wrong or is_snow_depth else said


def list_series(source: Source) -> str:
    """A file's columns, for a message."""
    return "Its series are " + (listing((s.name for s in source.series), 30) or "none")


def column_flag(source: Source, role: str, columns: list[Column]) -> str:
    """The flag that gives the first of these columns a role, as it is typed."""
    first, name = columns[0], without_unit(columns[0].name)
    if sum(without_unit(column.name) == name for column in columns) > 1:
        name = first.name
    repeats = sum(column.name == name for column in columns) > 1
    is_placed = (repeats or not source.has_header) and first.series.position
    return "--column " + shlex.quote(f"{role}={first.series.position if is_placed else name}")


def ambiguity_error(source: Source, role: str, columns: list[Column], more: str = "") -> InputError:
    return InputError(
        f"{source.path}: {role} is ambiguous, since it could be any of "
        f"{listing((c.name for c in columns), 10)}; choose with "
        f"{column_flag(source, role, columns)} (columns= in Python){more}. {list_series(source)}"
    )


def counts_rows(column: Column) -> bool:
    """A run's number or a row's, which goes up in ones or not at all."""
    data = column.series.data
    is_series = column.series.in_memory and data.ndim == 1 and len(data) > 2
    if not is_series or data[0] % 1 or column.meaning.quantity:
        return False
    steps = np.diff(data)
    is_label = column.name.lower() in ("run", "member", "model", "ensemble", "realization", "ens")
    is_count = column.meaning.origin is None and data[0] in (0, 1) and np.all(steps == 1)
    return bool(is_count or (is_label and np.all(data % 1 == 0) and not steps.any()))

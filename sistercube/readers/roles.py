"""Decide which series is the observed discharge, which are sisters, and which are forcing."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from sistercube.cube import units
from sistercube.cube.names import FORCING, SISTER, listing
from sistercube.errors import InputError
from sistercube.readers import vocabulary as words
from sistercube.readers.meanings import FLAG, OTHER, Meaning, meaning, squeezed, without_unit
from sistercube.readers.options import HALVES, KEY_ROLES, OBSERVED, SISTERS, Options
from sistercube.readers.selection import is_glob, select
from sistercube.readers.source import Series, Source
from sistercube.readers.vocabulary import DISCHARGE


@dataclass(eq=False)
class Column:
    """A series with what is known of it, and the role that it gets or the reason for none."""

    series: Series
    meaning: Meaning
    role: str | None = None
    reason: str = "not a known name"

    @property
    def name(self) -> str:
        return self.series.name

    @property
    def is_empty(self) -> bool:
        """Whether it holds nothing but missing values and the codes for them."""
        data = self.series.data
        return (
            self.series.in_memory
            and not self.series.fault
            and not (data.flat[0] > -99 or (data > -99).any())
        )


@dataclass
class Roles:
    """The outcome for one file."""

    columns: list[Column]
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


def _meaning_of(series: Series, source: Source) -> Meaning:
    said = meaning(series.alias or series.name)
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
        said = replace(said, origin=said.origin or told.origin)
    if series.unit:
        said = replace(said, unit=units.canonical(series.unit))
    if SISTER in series.dims and said.quantity in (None, DISCHARGE) and said.origin is None:
        said = replace(said, origin=SISTER)
    is_flow = said.quantity == DISCHARGE or (said.quantity is None and said.origin)
    if said.unit is None and is_flow and source.discharge_unit:
        said = replace(said, unit=source.discharge_unit)
    return _squared_with_unit(said, series.name)


def _squared_with_unit(said: Meaning, name: str) -> Meaning:
    """A unit can show that a name misleads, as in "P (mg/l)", or stand in for a name."""
    if said.unit is None or said.quantity in (FLAG, OTHER):
        return said
    unit = units.parse(said.unit)
    is_temperature = said.quantity in ("temperature", *HALVES["temperature"])
    if unit is None:
        is_vague = len(squeezed(name)) == 1 and said.quantity != DISCHARGE
        return replace(said, quantity=OTHER) if is_vague else said
    if said.quantity is None and unit.kind == "volume" and unit.period and said.origin is None:
        return replace(said, quantity=DISCHARGE) if squeezed(name) in words.VALUE_WORDS else said
    is_snow_depth = said.quantity == "snow" and unit.name in ("cm", "in", "m")
    is_wrong = is_temperature != (unit.kind == "temperature")
    return replace(said, quantity=OTHER) if is_wrong or is_snow_depth else said


def assign(source: Source, options: Options) -> Roles:
    """Give each series its role: first as the user says, and then by its name."""
    roles = Roles([Column(series, _meaning_of(series, source)) for series in source.series])
    source.about_discharge |= options.is_of_observations or options.plain_discharge == SISTER
    _assign_named(roles, source, options)
    if OBSERVED not in roles.named:
        _assign_observed(roles, source, options)
    if SISTER not in roles.named:
        _assign_sisters(roles, source, options)
    for role in FORCING:
        if not roles.named & {role}:
            _assign_forcing(roles, source, role)
    _explain_the_rest(roles, source)
    return roles


def catalogue(source: Source) -> str:
    """A file's columns, for a message."""
    return "Its series are " + (listing((s.name for s in source.series), 30) or "none")


def _assign_named(roles: Roles, source: Source, options: Options) -> None:
    names = [column.name for column in roles.columns]
    by_position = not source.has_header or options.file_count == 1
    spent = {name for name, _ in source.spent} | source.coords.keys()
    # Globs go last, so that "*" means all the columns that are left.
    for role, patterns in sorted(
        options.columns.items(), key=lambda item: any(map(is_glob, item[1]))
    ):
        has_dim = role == SISTER and any(SISTER in series.dims for series in source.series)
        found = _select(patterns, names, roles, by_position)
        if role in KEY_ROLES or (
            found is None and role == SISTER and (has_dim or spent & set(patterns))
        ):
            continue
        roles.named.add(role)
        if found is None:
            if options.file_count == 1:
                raise InputError(
                    f"{source.path} has no column {listing(patterns)!r} for --column {role}= "
                    f"(columns= in Python). {catalogue(source)}"
                )
            continue
        if any(map(is_glob, patterns)):
            found = _narrowed(found, role)
        if len(found) > 1 and role != SISTER:
            raise InputError(
                f"{source.path}: --column {role}={listing(patterns)} matches "
                f"{listing(c.name for c in found)}; name one, by its position if names repeat, or "
                "add --along station if each is a station"
            )
        for column in found:
            if column.role is not None and {role, column.role} <= {OBSERVED, SISTER, *FORCING}:
                raise InputError(
                    f"{source.path}: --column gives {column.name!r} both as {column.role} and as "
                    f"{role}; give it one role"
                )
            if column.role is not None:
                roles.columns.append(column := replace(column))
            column.role = role


def _narrowed(columns: list[Column], role: str) -> list[Column]:
    """What a glob means: not columns that have a role, nor flags, forcing or observations."""

    def fits(column: Column) -> bool:
        said = column.meaning
        if column.role or column.series.data is None or said.quantity == FLAG:
            return False
        is_observed = said.origin == OBSERVED or (
            said.quantity and not said.origin and not said.label
        )
        is_flow = said.quantity in (None, DISCHARGE) and not _counts_rows(column)
        return role != SISTER or (is_flow and not is_observed)

    return list(filter(fits, columns)) or columns


def _select(
    patterns: tuple[str, ...], names: list[str], roles: Roles, by_position: bool
) -> list[Column] | None:
    """Positions count the file's columns, with those that hold its times."""
    places = {
        column.series.position or i + 1: i for i, column in enumerate(roles.columns[: len(names)])
    }
    padded = [
        names[places[p]] if p in places else "\0" for p in range(1, max(places, default=0) + 1)
    ]
    found = select(patterns, padded, by_position=by_position)
    columns = [roles.columns[places[index + 1]] for index in found or () if index + 1 in places]
    return columns if columns or not patterns else None


def _without_twins(columns: list[Column], preferred: str | None) -> list[Column]:
    """Keep one of each discharge that a file gives in several units: a depth, unless told."""
    groups = defaultdict(list)
    for column in columns:
        groups[column.meaning.label].append(column)
    wanted = units.parse(preferred or "mm")
    dropped = set()
    for group in (group for group in groups.values() if 1 < len(group) < 5):
        found = [units.parse(column.meaning.unit or "") for column in group]
        if None in found or len(set(found)) < len(found):
            continue
        kinds = [unit.kind for unit in found if unit]
        kept = group[kinds.index(wanted.kind) if wanted and wanted.kind in kinds else 0]
        for column in group:
            if column is not kept and _are_proportional(column.series, kept.series):
                column.reason = f"the same as {kept.name}, in another unit"
                column.meaning = replace(column.meaning, quantity=OTHER)
                dropped.add(column)
    return [column for column in columns if column not in dropped]


def _are_proportional(first: Series, second: Series) -> bool:
    if not (first.in_memory and second.in_memory) or first.dims != second.dims:
        return first.dims == second.dims
    both = (first.data > 0) & (second.data > 0)
    a, b = first.data[both], second.data[both]
    # Loosely: depths are rounded, and months differ in length.
    return not both.any() or np.abs(a / a.sum() - b / b.sum()).sum() < 0.05


def _ambiguous(source: Source, role: str, columns: list[Column], more: str = "") -> InputError:
    first = columns[0]
    repeats = sum(column.name == first.name for column in columns) > 1
    example = first.series.position if repeats else without_unit(first.name)
    quoted = (
        f"{role}={example}" if re.fullmatch(r"[\w.-]+", str(example)) else f"'{role}={example}'"
    )
    return InputError(
        f"{source.path}: {role} is ambiguous, since it could be any of "
        f"{listing((c.name for c in columns), 10)}; choose with --column {quoted} (columns= in "
        f"Python){more}. {catalogue(source)}"
    )


def _filled(columns: list[Column]) -> list[Column]:
    return [column for column in columns if not column.is_empty] or columns[:1]


def _assign_observed(roles: Roles, source: Source, options: Options) -> None:
    discharges = roles.free(None, DISCHARGE)
    found = [c for c in discharges if c.meaning.origin == OBSERVED]
    found = [c for c in found if c.meaning.quantity or not c.meaning.label] or found
    has_sisters = SISTER in roles.named or any(c.meaning.origin == SISTER for c in discharges)
    if not found and (options.plain_discharge == OBSERVED or has_sisters):
        found = [c for c in roles.free(DISCHARGE) if c.meaning.origin is None]
        numbered = [c for c in found if any(map(str.isdigit, c.meaning.label))]
        if len(numbered) == len(found) - 1 >= 2:
            found = [column for column in found if column not in set(numbered)]
        found = found or _lone_value(roles, source)
    if not found:
        texts = (c for c in roles.columns if c.series.data is None and not c.meaning.label)
        found = [c for c in texts if c.meaning.quantity == DISCHARGE or c.name.lower() == OBSERVED]
        found = [
            c
            for c in found
            if c.meaning.origin != SISTER and re.search(r": '[^']*\d", str(c.series.fault))
        ]
    simulated = (c.meaning.unit for c in discharges if c.meaning.origin == SISTER)
    stated = {unit for unit in simulated if unit}
    preferred = stated.pop() if len(stated) == 1 else options.preferred_unit
    found = _without_twins(_filled(found), options.units.get(OBSERVED, preferred))
    if len(found) > 1:
        more = "; or add --column sister=GLOB if they are sisters, --along station if stations"
        raise _ambiguous(source, OBSERVED, found, more)
    for column in found:
        column.role = OBSERVED


def _lone_value(roles: Roles, source: Source) -> list[Column]:
    """The only column of values, where the text around it speaks of discharge."""
    unnamed = [column for column in roles.free(None) if not column.is_empty]
    generic = [c for c in unnamed if squeezed(c.name) in words.VALUE_WORDS]
    found = generic or ([] if source.has_header and len(roles.columns) > 1 else unnamed)
    if len(found) != 1 or not source.about_discharge or found[0].meaning.origin:
        return []
    found[0].meaning = replace(
        found[0].meaning, unit=found[0].meaning.unit or source.discharge_unit
    )
    return found


def _assign_sisters(roles: Roles, source: Source, options: Options) -> None:
    discharges = [c for c in roles.free(None, DISCHARGE) if c.meaning.origin != OBSERVED]
    found = [c for c in discharges if c.meaning.origin == SISTER]
    found = [c for c in found if c.name == SISTERS] or found
    if any(column.meaning.quantity for column in found):
        found = [
            c
            for c in found
            if c.meaning.quantity
            or not c.meaning.label
            or _is_numbered(c)
            or not c.name.lower().endswith(("sim", "mod"))
        ]
    found = [column for column in found if not _counts_rows(column)]
    found = [c for c in found if SISTER in c.series.dims] or found
    found = [c for c in found if not c.meaning.is_summary] or found
    if not found and options.plain_discharge == SISTER and not roles.of(OBSERVED):
        found = roles.free(DISCHARGE) or _lone_value(roles, source)
        found = [column for column in found if column.meaning.origin != OBSERVED]
    if not found:
        found = _family([c for c in discharges if not _counts_rows(c) and not c.is_empty], roles)
        roles.is_guess = bool(found)
    observed = roles.of(OBSERVED)
    preferred = observed[0].meaning.unit if observed else options.preferred_unit
    found = _without_twins(found, options.units.get(SISTER, preferred))
    if len({column.series.dims for column in found}) > 1 or (
        len(found) > 1 and SISTER in found[0].series.dims
    ):
        raise _ambiguous(source, SISTER, found)
    for column in found:
        column.role = SISTER


def _is_numbered(column: Column) -> bool:
    return any(map(str.isdigit, column.meaning.label))


def _counts_rows(column: Column) -> bool:
    """A run's number or a row's, which goes up in ones or not at all."""
    data = column.series.data
    if (
        not column.series.in_memory
        or data.ndim > 1
        or len(data) < 3
        or data[0] % 1
        or column.meaning.quantity
    ):
        return False
    steps = np.diff(data)
    is_label = column.name.lower() in ("run", "member", "model", "ensemble", "realization", "ens")
    is_count = column.meaning.origin is None and data[0] in (0, 1) and np.all(steps == 1)
    return bool(is_count or (is_label and np.all(data % 1 == 0) and not steps.any()))


def _family(columns: list[Column], roles: Roles) -> list[Column]:
    """The columns, if their names differ in a number or a letter alone and are not places."""
    stems = {re.sub(r"\d+|(?<=[_ .-])[a-z]$", "#", without_unit(c.name).lower()) for c in columns}
    if len(columns) < 2 or len(stems) > 1 or "#" not in (stem := stems.pop()):
        return []
    if stem.startswith("column #") or re.sub(r"[\W_]", "", stem) in words.KEYS["station"] | {
        "well"
    }:
        return []
    has_long_numbers = re.search(r"\d{6}", columns[0].name) and "seed" not in stem
    return [] if has_long_numbers else columns


def _assign_forcing(roles: Roles, source: Source, role: str) -> None:
    """A column that holds the quantity itself goes before two that make it up."""
    halves = HALVES.get(role, ())
    whole = [] if roles.named & set(halves) else _best(roles, source, role, role)
    if whole:
        whole[0].role = role
    elif role == "pet":
        for column in _best(roles, source, "evaporation", role):
            column.role = role
            roles.weak.add(role)
            source.notes.append(f"{column.name} is taken for potential evaporation")
    else:
        pair = [roles.of(half) or _best(roles, source, half, half) for half in halves]
        if all(pair) or (role == "precipitation" and pair[0]):
            for half, found in zip(halves, pair, strict=True):
                for column in found:
                    column.role = half
        elif roles.named & set(halves):
            raise InputError(
                f"{source.path}: {role} takes both {' and '.join(halves)}; name both with --column"
            )


def _best(roles: Roles, source: Source, quantity: str, role: str) -> list[Column]:
    if role in roles.named:
        return []
    found = [column for column in roles.free(quantity) if SISTER not in column.series.dims]
    for column in found:
        column.reason = "no values" if column.is_empty else f"another column gives {role}"
        if column.is_empty:
            roles.hints.append(f"{column.name} ({role}) of {source.path} has no values")
    found = [column for column in found if not column.is_empty]
    found = [column for column in found if column.meaning.origin != SISTER] or found
    if len(found) > 1:
        error = _ambiguous(source, role, found)
        # With sisters at hand, no model needs the forcing.
        if not roles.of(SISTER):
            raise error
        roles.hints.append(str(error).partition(". Its series")[0])
        for column in found:
            column.reason = f"one of several that could be {role}"
        return []
    if found and found[0].meaning.origin == SISTER:
        roles.weak.add(role)
    return found


def _explain_the_rest(roles: Roles, source: Source) -> None:
    unknown = []
    for column in (column for column in roles.columns if column.role is None):
        quantity = column.meaning.quantity
        if column.series.data is None:
            column.reason = "text"
        elif column.is_empty:
            column.reason = "no values"
        elif quantity == FLAG or (quantity is None and _counts_rows(column)):
            column.reason = "a flag, a code or a count"
        elif quantity in (None, DISCHARGE):
            column.reason = "no role was found; --column can give it one"
            unknown.append(column.name)
        elif column.reason == Column.reason:
            column.reason = "another quantity" if quantity == OTHER else "not needed"
    if unknown:
        roles.hints.append(hint_for(source.path, unknown, has_observed=bool(roles.of(OBSERVED))))
    if not any(column.role for column in roles.columns):
        how = "NAME" if source.has_header else "POSITION (counted from 1)"
        raise InputError(
            f"{source.path}: no column is known as discharge or forcing; name them with --column "
            f"observed={how}, and likewise sister, precipitation, pet and temperature (columns= in "
            f"Python). {catalogue(source)}"
        )


def hint_for(path: str, names: list[str], *, has_observed: bool) -> str:
    """What to add to the command if columns without a role should have one."""
    flags = (
        "--column sister=GLOB" if has_observed else "--column observed=NAME or --column sister=GLOB"
    )
    return f"{path} has columns without a role ({listing(names)}); give them one with {flags}"

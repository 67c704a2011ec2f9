"""Decide which series is the observed discharge, which are sisters, and which are forcing."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from sistercube.cube import units
from sistercube.cube.names import FORCING, LEAD_TIME, SISTER, SISTERS, STATION, TIME, listing
from sistercube.errors import InputError, warn
from sistercube.readers.meaning import vocabulary as words
from sistercube.readers.meaning.candidates import (
    PREDICTED,
    Column,
    Roles,
    ambiguity_error,
    column_flag,
    counts_rows,
    list_series,
    meaning_of,
)
from sistercube.readers.meaning.likeness import are_of_one_place, hint_for
from sistercube.readers.meaning.names import (
    compact_name,
    is_glob,
    meaning,
    select,
    tokens,
    without_unit,
)
from sistercube.readers.meaning.vocabulary import DISCHARGE, FLAG, OTHER
from sistercube.readers.options import HALVES, KEY_ROLES, OBSERVED, Options
from sistercube.readers.source import Series, Source

_BARE_TEMPERATURE = re.compile(r"(mean|avg)?(t|temp(eratur[ea]?)?)(mean|avg)?((deg)?[cf])?")


def assign_roles(source: Source, options: Options) -> Roles:
    """Give each series its role: first as the user says, and then by its name."""
    roles = Roles([Column(series, meaning_of(series, source)) for series in source.series])
    if options.file_count > 1 and not options.is_joined and len(roles.columns) == 1:
        # A lone column "Q" is what its file is named for, as with obs.csv and run_1.csv.
        origin = meaning(Path(source.path).stem).origin
        options = replace(options, plain_discharge=origin or options.plain_discharge)
    source.about_discharge |= options.is_of_observations or options.plain_discharge == SISTER
    source.about_discharge |= source.issues is not None
    roles.predicted = _find_predicted(roles, options)
    if source.issues is not None:
        _mark_forecasts(roles, source, options)
    _assign_named(roles, source, options)
    if OBSERVED not in roles.named:
        _assign_observed(roles, source, options)
    if SISTER not in roles.named:
        _assign_sisters(roles, source, options)
    for role in FORCING:
        if role not in roles.named:
            _assign_forcing(roles, source, role)
    _explain_the_rest(roles, source, options)
    return roles


def _find_predicted(roles: Roles, options: Options) -> str:
    """Discharge, unless there is none and a level or a temperature is observed or simulated."""
    names = [column.name for column in roles.columns]
    for role in (OBSERVED, SISTER):
        patterns = options.columns.get(role, ())
        named = _select(patterns, names, roles, True) if "*" not in patterns else None
        if named and named[0].meaning.quantity in (*PREDICTED, "temperature"):
            return str(named[0].meaning.quantity)
    if roles.free(DISCHARGE):
        return DISCHARGE
    unnamed = {column.meaning.origin for column in roles.free(None)}
    simulated = {c.meaning.unit for c in roles.free(None) if c.meaning.origin == SISTER} - {None}
    has_forcing = bool(roles.free("precipitation", "rain", "pet"))
    for quantity in (*PREDICTED[1:], "temperature"):
        origins = {column.meaning.origin for column in roles.free(quantity)}
        if quantity == "temperature":  # One that is only observed, or only simulated, is forcing.
            is_predicted = {OBSERVED, SISTER} <= origins and not has_forcing
        else:
            is_paired = SISTER in origins or (OBSERVED in origins and SISTER in unnamed)
            is_alone = options.is_joined and not has_forcing
            is_like_sisters = any(
                column.meaning.unit in simulated for column in roles.free(quantity)
            )
            is_predicted = bool(is_paired or (origins and is_alone) or is_like_sisters)
        if is_predicted and not {OBSERVED, SISTER} <= unnamed:
            return quantity
    return DISCHARGE


def _mark_forecasts(roles: Roles, source: Source, options: Options) -> None:
    """Where no name says "simulated", a discharge that varies by lead time is the forecast."""
    if SISTER in options.columns or any(c.meaning.origin == SISTER for c in roles.columns):
        return
    if _family(roles.free(None)):  # These are the members, as in "Q, m1, m2".
        return
    for column in roles.free(roles.predicted) or _lone_value(roles, source):
        if LEAD_TIME in column.series.dims and column.meaning.origin is None:
            column.meaning = replace(column.meaning, origin=SISTER)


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
                    f"(columns= in Python). {list_series(source)}"
                )
            continue
        if any(map(is_glob, patterns)):
            found = _narrow_glob(found, role, roles.predicted, is_bare="*" in patterns)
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
            if role in (OBSERVED, SISTER) and column.meaning.unit is None:
                column.meaning = replace(column.meaning, unit=source.discharge_unit)


def _narrow_glob(columns: list[Column], role: str, predicted: str, is_bare: bool) -> list[Column]:
    """What a glob means: no flags, forcing or observations, and a bare "*" only discharges."""

    def fits(column: Column) -> bool:
        said = column.meaning
        if column.role or column.series.data is None or said.quantity == FLAG:
            return False
        is_plain = said.quantity and not said.origin and not said.label
        is_other = said.quantity in (OTHER, *PREDICTED[1:])
        is_flow = said.quantity in (None, predicted) or (is_other and not is_bare)
        is_sister = is_flow and said.origin != OBSERVED and not counts_rows(column)
        return role != SISTER or (is_sister and not (is_plain and said.quantity == predicted))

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
    # Beside sisters, forcing that varies by sister is a model's output, not ensemble weather.
    found = [column for column in roles.free(quantity) if SISTER not in column.series.dims]
    found = found or ([] if roles.of(SISTER) else roles.free(quantity))
    for column in found:
        column.reason = "no values" if column.is_empty else f"another column gives {role}"
        if column.is_empty:
            roles.hints.append(f"{column.name} ({role}) of {source.path} has no values")
    found = [column for column in found if not column.is_empty]
    found = [column for column in found if column.meaning.origin != SISTER] or found
    found = [column for column in found if "air" in compact_name(column.name)] or found
    if len(found) > 1:
        error = ambiguity_error(source, role, found)
        # With sisters at hand, no model needs the forcing.
        if not roles.of(SISTER):
            raise error
        roles.hints.append(str(error).partition(". Its series")[0])
        for column in found:
            column.reason = f"one of several that could be {role}"
        return []
    if found and found[0].meaning.origin == SISTER:
        roles.weak.add(role)
    elif found and role == "temperature" and _may_be_of_water(found[0], roles):
        found[0].reason = "probably the temperature of water"
        warn(
            f"{source.path}: {found[0].name!r} stands among measurements of water, and is left "
            f"out; if it is the air's temperature, add {column_flag(source, role, found)}"
        )
        return []
    return found


def _may_be_of_water(column: Column, roles: Roles) -> bool:
    """A bare temperature, in a file of water levels or water quality that holds no weather."""
    has_weather = any(c.role in ("precipitation", "rain", "pet") for c in roles.columns)
    if (
        has_weather
        or column.series.quantity
        or not _BARE_TEMPERATURE.fullmatch(compact_name(column.name))
    ):
        return False
    said = {word for other in roles.free(None, OTHER) for word in tokens(other.name)}
    return bool(roles.free(words.WATER_LEVEL) or said & words.WATER_QUALITY_WORDS)


def _explain_the_rest(roles: Roles, source: Source, options: Options) -> None:
    unknown = []
    for column in (column for column in roles.columns if column.role is None):
        quantity = column.meaning.quantity
        if column.series.data is None:
            column.reason = "text"
        elif column.is_empty:
            column.reason = "no values"
        elif quantity == FLAG or (quantity is None and counts_rows(column)):
            column.reason = "a flag, a code or a count"
        elif quantity in (None, roles.predicted):
            column.reason = "no role was found; --column can give it one"
            unknown.append(column.name)
        elif not column.reason:
            column.reason = "another quantity" if quantity in (OTHER, *PREDICTED) else "not needed"
    if unknown:
        roles.hints.append(hint_for(source.path, unknown, has_observed=bool(roles.of(OBSERVED))))
    if not any(column.role for column in roles.columns):
        numeric = [column for column in roles.columns if column.series.data is not None]
        if _family(roles.free(None), may_be_places=True) and source.has_header:
            raise InputError(
                f"{source.path}: {listing(c.name for c in roles.free(None))} could be stations, "
                "sisters or other things; add --along station, --column 'sister=*', or --column "
                "observed=NAME (along= and columns= in Python)"
            )
        if options.plain_discharge == SISTER:  # The observations are in a file of their own.
            raise InputError(
                f"{source.path}: no column is known as a simulation or as forcing; if all are "
                f"simulations, add --column 'sister=*' (columns= in Python). {list_series(source)}"
            )
        how = "NAME" if source.has_header else "POSITION (counted from 1)"
        # The example is more likely of use if it names a column of measurements.
        numeric = [
            c for c in numeric if c.series.in_memory and (c.series.data % 1 > 0).any()
        ] or numeric
        how += f" (as in {column_flag(source, OBSERVED, numeric)})" if numeric else ""
        raise InputError(
            f"{source.path}: no column is known as discharge or forcing; name them with --column "
            f"observed={how}, and likewise sister, precipitation, pet and temperature (columns= in "
            f"Python). {list_series(source)}"
        )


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


def _filled(columns: list[Column]) -> list[Column]:
    return [column for column in columns if not column.is_empty] or columns[:1]


def _assign_observed(roles: Roles, source: Source, options: Options) -> None:
    discharges = roles.free(None, roles.predicted)
    found = [c for c in discharges if c.meaning.origin == OBSERVED]
    found = [c for c in found if c.meaning.quantity or not c.meaning.label] or found
    has_sisters = SISTER in roles.named or any(c.meaning.origin == SISTER for c in discharges)
    if not found and (options.plain_discharge == OBSERVED or has_sisters):
        found = [c for c in roles.free(roles.predicted) if c.meaning.origin is None]
        numbered = [c for c in found if any(map(str.isdigit, c.meaning.label))]
        if len(numbered) == len(found) - 1 >= 2:
            found = [column for column in found if column not in set(numbered)]
        found = found or _lone_value(roles, source)
    simulated = (c.meaning.unit for c in discharges if c.meaning.origin == SISTER)
    stated = {unit for unit in simulated if unit}
    preferred = stated.pop() if len(stated) == 1 else options.preferred_unit
    found = _without_twins(_filled(found), options.units.get(OBSERVED, preferred))
    if len(found) > 1:
        more = "; or add --column sister=GLOB if they are sisters, --along station if stations"
        raise ambiguity_error(source, OBSERVED, found, more)
    for column in found:
        column.role = OBSERVED


def _lone_value(roles: Roles, source: Source) -> list[Column]:
    """The only column of values, where the text around it speaks of discharge."""
    unnamed = [column for column in roles.free(None) if not column.is_empty]
    is_alone = not source.has_header or len(roles.columns) == 1
    is_alone = is_alone or bool(source.discharge_unit and not roles.free(roles.predicted))
    generic = [c for c in unnamed if compact_name(c.name) in words.VALUE_WORDS]
    found = generic or (unnamed if is_alone else [])
    if len(found) != 1 or not source.about_discharge or found[0].meaning.origin:
        return []
    found[0].meaning = replace(
        found[0].meaning, unit=found[0].meaning.unit or source.discharge_unit
    )
    return found


def _assign_sisters(roles: Roles, source: Source, options: Options) -> None:
    discharges = [c for c in roles.free(None, roles.predicted) if c.meaning.origin != OBSERVED]
    found = [c for c in discharges if c.meaning.origin == SISTER]
    found = [c for c in found if c.name == SISTERS] or found
    if any(column.meaning.quantity for column in found):
        found = [column for column in found if not _is_other_output(column)]
    found = [column for column in found if not counts_rows(column)]
    found = [c for c in found if SISTER in c.series.dims] or found
    found = [c for c in found if not c.meaning.is_summary] or found
    if not found and options.plain_discharge == SISTER and not roles.of(OBSERVED):
        found = roles.free(roles.predicted) or _lone_value(roles, source)
        found = [column for column in found if column.meaning.origin != OBSERVED]
    if not found and any(compact_name(column.name) == "qo" for column in roles.of(OBSERVED)):
        found = [column for column in discharges if compact_name(column.name) in ("qs", "qm")]
    if not found:
        found = _family([c for c in discharges if not counts_rows(c) and not c.is_empty])
        can_be_checked = bool(roles.of(OBSERVED)) or options.is_joined or options.file_count > 1
        is_plausible = _are_counted(found) or can_be_checked
        found = found if is_plausible and _are_alike(found, can_be_checked) else []
        roles.is_guess = bool(found)
    elif (
        _family(found, may_be_places=True)
        and not _are_counted(found)
        and not _are_alike(found, False)
    ):
        raise InputError(
            f"{source.path}: {listing(c.name for c in found)} differ too much to be taken for "
            "simulations of one place; add --along station if each is a station, or --column "
            f"'sister={re.split(r'[0-9]', found[0].name)[0]}*' if they are sisters"
        )
    observed = roles.of(OBSERVED)
    preferred = observed[0].meaning.unit if observed else options.preferred_unit
    found = _without_twins(found, options.units.get(SISTER, preferred))
    if len({column.series.dims for column in found}) > 1 or (
        len(found) > 1 and SISTER in found[0].series.dims
    ):
        raise ambiguity_error(source, SISTER, found)
    for column in found:
        column.role = SISTER
    _warn_of_namesakes(roles, found, source)


def _warn_of_namesakes(roles: Roles, sisters: list[Column], source: Source) -> None:
    """Beside "sim_1", "sim_base" may be a sister too, or may be base flow."""
    prefix = tokens(sisters[0].name)[:1] if sisters else ()
    if prefix and prefix[0] in words.SIMULATED_WORDS and SISTER not in sisters[0].series.dims:
        others = [c for c in roles.free(OTHER, *PREDICTED[1:], "snow", "rain") if not c.reason]
        if names := [column.name for column in others if tokens(column.name)[:1] == prefix]:
            warn(
                f"{source.path}: {listing(names)} seem to hold other things than discharge, and "
                "are left out; if they are sisters, name them all with --column sister=GLOB"
            )


def _is_other_output(column: Column) -> bool:
    """Beside "discharge_sim", a name such as "lai_sim" is that of another of a model's outputs."""
    said = column.meaning
    is_worded = bool(said.label) and not any(map(str.isdigit, said.label))
    return not said.quantity and is_worded and column.name.lower().endswith(("sim", "mod"))


def _are_counted(columns: list[Column]) -> bool:
    """Whether columns are numbered as runs are: one by one, or with a word such as "seed"."""
    if not columns or words.MEMBER_WORDS & set(tokens(columns[0].name)):
        return True
    numbers = [int("".join(filter(str.isdecimal, c.meaning.label))[:18] or 0) for c in columns]
    is_years = all(1850 < number < 2100 for number in numbers)
    return max(numbers) - (min(numbers) if is_years else 0) < 1.25 * len(numbers) + 1


def _are_alike(columns: list[Column], is_lenient: bool) -> bool:
    """Whether columns could be simulations of one place. Forecasts may part ways at any time."""
    some = columns[:: len(columns) // 50 + 1]
    if not some or any(c.series.dims != (TIME,) or not c.series.in_memory for c in some):
        return True
    is_lenient = len(columns) >= 10 or (is_lenient and _are_counted(columns))
    return are_of_one_place([column.series.data for column in some], 3 if is_lenient else 1.8)


def _family(columns: list[Column], may_be_places: bool = False) -> list[Column]:
    """The columns, if their names differ in a number or a letter alone and are not places."""
    stems = {re.sub(r"\d+|(?<=[_ .-])[a-z]$", "#", without_unit(c.name).lower()) for c in columns}
    if len(columns) < 2 or len(stems) > 1 or "#" not in (stem := stems.pop()):
        return []
    if may_be_places:
        return columns
    if re.sub(r"[\W_]", "", stem) in words.KEYS[STATION] | words.NOT_SISTER_WORDS:
        return []
    has_long_numbers = re.search(r"\d{6}", columns[0].name) and "seed" not in stem
    return [] if has_long_numbers else columns

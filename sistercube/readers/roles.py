"""Decide which series is the observed discharge, which are sisters, and which are forcing."""

from dataclasses import replace
from pathlib import Path

from sistercube.cube.names import FORCING, SISTER, listing
from sistercube.errors import InputError
from sistercube.readers.candidates import (
    Column,
    Roles,
    ambiguous,
    catalogue,
    counts_rows,
    meaning_of,
)
from sistercube.readers.discharges import assign_observed, assign_sisters
from sistercube.readers.meanings import FLAG, OTHER, meaning
from sistercube.readers.options import HALVES, KEY_ROLES, OBSERVED, Options
from sistercube.readers.selection import is_glob, select
from sistercube.readers.source import Source
from sistercube.readers.vocabulary import DISCHARGE


def assign(source: Source, options: Options) -> Roles:
    """Give each series its role: first as the user says, and then by its name."""
    roles = Roles([Column(series, meaning_of(series, source)) for series in source.series])
    if options.file_count > 1 and not options.is_joined and len(roles.columns) == 1:
        # A lone column "Q" is what its file is named for, as with obs.csv and run_1.csv.
        origin = meaning(Path(source.path).stem).origin
        options = replace(options, plain_discharge=origin or options.plain_discharge)
    source.about_discharge |= options.is_of_observations or options.plain_discharge == SISTER
    _assign_named(roles, source, options)
    if OBSERVED not in roles.named:
        assign_observed(roles, source, options)
    if SISTER not in roles.named:
        assign_sisters(roles, source, options)
    for role in FORCING:
        if role not in roles.named:
            _assign_forcing(roles, source, role)
    _explain_the_rest(roles, source, options)
    return roles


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
            found = _narrowed(found, role, is_bare="*" in patterns)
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


def _narrowed(columns: list[Column], role: str, is_bare: bool) -> list[Column]:
    """What a glob means: no flags, forcing or observations, and a bare "*" only discharges."""

    def fits(column: Column) -> bool:
        said = column.meaning
        if column.role or column.series.data is None or said.quantity == FLAG:
            return False
        is_plain = said.quantity and not said.origin and not said.label
        is_flow = said.quantity in (None, DISCHARGE) or (said.quantity == OTHER and not is_bare)
        is_sister = is_flow and said.origin != OBSERVED and not counts_rows(column)
        return role != SISTER or (is_sister and not (is_plain and said.quantity == DISCHARGE))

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
    found = [column for column in roles.free(quantity) if SISTER not in column.series.dims]
    for column in found:
        column.reason = "no values" if column.is_empty else f"another column gives {role}"
        if column.is_empty:
            roles.hints.append(f"{column.name} ({role}) of {source.path} has no values")
    found = [column for column in found if not column.is_empty]
    found = [column for column in found if column.meaning.origin != SISTER] or found
    if len(found) > 1:
        error = ambiguous(source, role, found)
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
        elif quantity in (None, DISCHARGE):
            column.reason = "no role was found; --column can give it one"
            unknown.append(column.name)
        elif not column.reason:
            column.reason = "another quantity" if quantity == OTHER else "not needed"
    if unknown:
        roles.hints.append(hint_for(source.path, unknown, has_observed=bool(roles.of(OBSERVED))))
    if not any(column.role for column in roles.columns):
        if options.plain_discharge == SISTER:  # The observations are in a file of their own.
            raise InputError(
                f"{source.path}: no column is known as a simulation or as forcing; if all are "
                f"simulations, add --column 'sister=*' (columns= in Python). {catalogue(source)}"
            )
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

"""Tell the observed discharge from the sisters, and both from columns that only look like them."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from sistercube.cube import units
from sistercube.cube.names import SISTER, SISTERS, STATION, listing
from sistercube.errors import warn
from sistercube.readers import vocabulary as words
from sistercube.readers.candidates import (
    Column,
    Roles,
    ambiguous,
    counts_rows,
)
from sistercube.readers.meanings import OTHER, squeezed, tokens, without_unit
from sistercube.readers.options import OBSERVED, Options
from sistercube.readers.source import Series, Source
from sistercube.readers.vocabulary import DISCHARGE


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


def assign_observed(roles: Roles, source: Source, options: Options) -> None:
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
    simulated = (c.meaning.unit for c in discharges if c.meaning.origin == SISTER)
    stated = {unit for unit in simulated if unit}
    preferred = stated.pop() if len(stated) == 1 else options.preferred_unit
    found = _without_twins(_filled(found), options.units.get(OBSERVED, preferred))
    if len(found) > 1:
        more = "; or add --column sister=GLOB if they are sisters, --along station if stations"
        raise ambiguous(source, OBSERVED, found, more)
    for column in found:
        column.role = OBSERVED


def _lone_value(roles: Roles, source: Source) -> list[Column]:
    """The only column of values, where the text around it speaks of discharge."""
    unnamed = [column for column in roles.free(None) if not column.is_empty]
    is_alone = not source.has_header or len(roles.columns) == 1
    is_alone = is_alone or bool(source.discharge_unit and not roles.free(DISCHARGE))
    generic = [c for c in unnamed if squeezed(c.name) in words.VALUE_WORDS]
    found = generic or (unnamed if is_alone else [])
    if len(found) != 1 or not source.about_discharge or found[0].meaning.origin:
        return []
    found[0].meaning = replace(
        found[0].meaning, unit=found[0].meaning.unit or source.discharge_unit
    )
    return found


def assign_sisters(roles: Roles, source: Source, options: Options) -> None:
    discharges = [c for c in roles.free(None, DISCHARGE) if c.meaning.origin != OBSERVED]
    found = [c for c in discharges if c.meaning.origin == SISTER]
    found = [c for c in found if c.name == SISTERS] or found
    if any(column.meaning.quantity for column in found):
        found = [column for column in found if not _is_other_output(column)]
    found = [column for column in found if not counts_rows(column)]
    found = [c for c in found if SISTER in c.series.dims] or found
    found = [c for c in found if not c.meaning.is_summary] or found
    if not found and options.plain_discharge == SISTER and not roles.of(OBSERVED):
        found = roles.free(DISCHARGE) or _lone_value(roles, source)
        found = [column for column in found if column.meaning.origin != OBSERVED]
    if not found:
        found = _family([c for c in discharges if not counts_rows(c) and not c.is_empty])
        roles.is_guess = bool(found)
    observed = roles.of(OBSERVED)
    preferred = observed[0].meaning.unit if observed else options.preferred_unit
    found = _without_twins(found, options.units.get(SISTER, preferred))
    if len({column.series.dims for column in found}) > 1 or (
        len(found) > 1 and SISTER in found[0].series.dims
    ):
        raise ambiguous(source, SISTER, found)
    for column in found:
        column.role = SISTER
    _warn_of_namesakes(roles, found, source)


def _warn_of_namesakes(roles: Roles, sisters: list[Column], source: Source) -> None:
    """Beside "sim_1", "sim_base" may be a sister too, or may be base flow."""
    prefix = tokens(sisters[0].name)[:1] if sisters else ()
    if prefix and prefix[0] in words.SIMULATED_WORDS and SISTER not in sisters[0].series.dims:
        others = [c for c in roles.free(OTHER, "snow", "rain") if not c.reason]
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


def _family(columns: list[Column]) -> list[Column]:
    """The columns, if their names differ in a number or a letter alone and are not places."""
    stems = {re.sub(r"\d+|(?<=[_ .-])[a-z]$", "#", without_unit(c.name).lower()) for c in columns}
    if len(columns) < 2 or len(stems) > 1 or "#" not in (stem := stems.pop()):
        return []
    if re.sub(r"[\W_]", "", stem) in {*words.KEYS[STATION], "column", "well"}:
        return []
    has_long_numbers = re.search(r"\d{6}", columns[0].name) and "seed" not in stem
    return [] if has_long_numbers else columns

"""Find the columns that the user's ``columns`` option names."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from sistercube.readers.meanings import without_unit


def select(patterns: Sequence[str], names: Sequence[str], *, by_position: bool) -> list[int] | None:
    """The indexes of the names that match, or None if some pattern matches none.

    A pattern is a name in any letter case, with or without its unit; a position counted from
    one; a glob; or several of these with commas between.
    """
    found: list[int] = []
    for pattern in patterns:
        matches = _matches(pattern.strip(), names, by_position)
        if not matches and "," in pattern:
            matches = select(pattern.split(","), names, by_position=by_position) or []
        if not matches:
            return None
        found += matches
    return list(dict.fromkeys(found))


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def _matches(pattern: str, names: Sequence[str], by_position: bool) -> list[int]:
    for form in (str, str.lower, lambda name: without_unit(name).lower()):
        wanted = pattern if form is str else pattern.lower()
        if matches := [index for index, name in enumerate(names) if form(name) == wanted]:
            return matches
    if pattern.isdecimal():
        return [int(pattern) - 1] if by_position and 1 <= int(pattern) <= len(names) else []
    for form in (str, str.lower, lambda name: without_unit(name).lower()):
        wanted = pattern if form is str else pattern.lower()
        if matches := [i for i, name in enumerate(names) if fnmatchcase(form(name), wanted)]:
            return matches
    return []

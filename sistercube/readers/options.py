"""The options of `read`, checked once."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import FORCING, ISSUE_TIME, LEAD_TIME, SISTER, SISTERS, STATION, TIME
from sistercube.errors import InputError

OBSERVED = "observed"
#: Roles that are put together from two columns where no single one holds them.
HALVES = {"precipitation": ("rain", "snow"), "temperature": ("tmin", "tmax")}
SERIES_ROLES = (OBSERVED, SISTER, *FORCING, *HALVES["precipitation"], *HALVES["temperature"])
KEY_ROLES = (TIME, STATION, LEAD_TIME, ISSUE_TIME)
#: The dimension of an ensemble of weather. Its members are no sisters until a model has run them.
MEMBER = "member"
#: The notes of a reading that can serve as habits.
DECIMAL_COMMAS = "numbers have decimal commas"
DATE_ORDER = "dates are read "
_SYNONYMS = {SISTERS: SISTER, "sisters": SISTER, "sim": SISTER, "obs": OBSERVED, "date": TIME}
_SYNONYMS |= {MEMBER: SISTER, "valid_time": TIME}


@dataclass(frozen=True)
class Options:
    """How to read each file. An empty tuple in ``columns`` says that no column has that role."""

    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    area: float | xr.DataArray | None = None
    latitude: float | xr.DataArray | None = None
    along: str | None = None
    date_format: str | None = None
    missing_numbers: tuple[float, ...] = ()
    missing_words: frozenset[str] = frozenset()
    stamp: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    #: How earlier files of the same origin were read. It settles what a short one leaves open.
    habits: Collection[str] = ()
    #: The role of a discharge whose name says neither observed nor simulated.
    plain_discharge: str = OBSERVED
    #: The unit to prefer when a file holds one discharge in two.
    preferred_unit: str | None = None
    #: How many files are read together.
    file_count: int = 1
    #: Observations come from files of their own, and these are or are not those files.
    is_joined: bool = False
    is_of_observations: bool = False


def checked_options(
    *,
    columns: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    missing: Any = None,
    **others: Any,
) -> Options:
    """Turn the keywords of `read` into `Options`, refusing values that mean nothing."""
    for name, allowed in (
        ("along", (STATION, SISTER, TIME)),
        ("stamp", ("start", "end")),
        ("decimal", (".", ",")),
    ):
        if others.get(name) not in (None, *allowed):
            choices = " or ".join(map(repr, allowed))
            raise InputError(f"--{name} ({name}= in Python) is {others[name]!r}; give {choices}")
    others["area"] = _number("area", others.get("area"), "up to 1e8 km² (not m²)", 1e-9, 1e8)
    others["latitude"] = _number("latitude", others.get("latitude"), "degrees north", -90, 90)
    numbers, words = split_codes([str(code).strip() for code in _several(missing)])
    return Options(
        columns={_role(key): _patterns(value) for key, value in _mapping("columns", columns)},
        units={_synonym(key): str(value) for key, value in _mapping("units", units)},
        missing_numbers=numbers,
        missing_words=words,
        **others,
    )


def split_codes(codes: list[str]) -> tuple[tuple[float, ...], frozenset[str]]:
    """The numbers and the words among the marks of a missing value."""
    numbers = [code for code in codes if re.fullmatch(r"[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?", code)]
    words = frozenset(code.lower() for code in codes if code not in numbers)
    return tuple(float(code.replace(",", ".")) for code in numbers), words


def _mapping(name: str, value: Any) -> Iterable[tuple[str, Any]]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{name} is {value!r}; give a mapping such as {{'observed': ...}}")
    return [(str(key).strip(), item) for key, item in (value or {}).items()]


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _patterns(value: Any) -> tuple[str, ...]:
    return tuple(str(item) for item in _several(value) if item != "")


def _synonym(key: str) -> str:
    role = _SYNONYMS.get(key.lower(), key.lower())
    return role if role in (*SERIES_ROLES, *KEY_ROLES) else key


def _role(key: str) -> str:
    """A role, or the name under which an extra column is kept."""
    key, roles = _synonym(key), (*SERIES_ROLES, *KEY_ROLES)
    if key in roles:
        return key
    close = difflib.get_close_matches(key.lower(), roles, n=1, cutoff=0.87)
    if close or not key.isidentifier():
        remedy = f"did you mean {close[0]}?" if close else f"the roles are {', '.join(roles)}"
        raise InputError(f"--column {key}=... (columns= in Python) names no role; {remedy}")
    return key


def _number(name: str, value: Any, what: str, low: float, high: float) -> Any:
    if value is None:
        return None
    try:
        value = value.astype(float) if isinstance(value, xr.DataArray) else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"--{name} ({name}= in Python) is {value!r}; give {what}, or one for each station "
            "with --stations"
        ) from None
    values = np.ravel(value)
    wrong = values[(values < low) | (values > high) | (np.isnan(values) & (values.size == 1))]
    if wrong.size:
        raise InputError(f"--{name} ({name}= in Python) is {wrong[0]:g}; give {what}")
    return value

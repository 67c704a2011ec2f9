"""Checks of single options. ``option`` names one in the message, as in ``"seed= (--seed)"``."""

import math
from collections.abc import Collection
from numbers import Integral
from typing import Any

from sistercube.errors import InputError


def whole_number(value: Any, option: str, least: int, most: float = math.inf) -> int:
    """The value of an option that counts something."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{option} is {value!r}; give a whole number, {allowed}")
    return int(value)


def one_of(value: Any, option: str, choices: Collection[str]) -> str:
    """The value of an option that is one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} is {value!r}; choose among {', '.join(choices)}")
    return value

"""The format version that every stored file carries."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from sistercube.errors import InputError

#: Raise it once for each release in which a stored file changes, and teach the loaders the old one.
FORMAT_VERSION = 2


def check_version(attrs: Mapping[Any, Any], source: Any, what: str) -> None:
    """Refuse what sistercube did not write, and what a later sistercube wrote."""
    version = attrs.get("format_version")
    if not isinstance(version, Integral):
        raise InputError(f"{source} is not {what}: it has no sistercube format version")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this sistercube reads up to version "
            f"{FORMAT_VERSION}; upgrade sistercube"
        )

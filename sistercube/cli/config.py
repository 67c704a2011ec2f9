"""A run's settings as a TOML file: ``--config`` reads one, and each run writes its own."""

import json
import os
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from sistercube._version import __version__
from sistercube.errors import InputError

_PATHS = ("files", "observed", "stations", "out")
# These say where and how a run is carried out, which whoever repeats it decides anew.
_NOT_WRITTEN = ("words", "config", "out", "overwrite", "resume", "workers", "scheduler")


def read_config(path: Path, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a file as the command line would give them, for a command's parameters."""
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"--config {path} cannot be read ({error.strerror})") from None
    except ValueError as error:
        raise InputError(
            f'--config {path} is not TOML ({error}); write lines like train = "2006:2012", with '
            "Windows paths in single quotes"
        ) from None
    defaults: dict[str, Any] = {}
    for key, value in settings.items():
        name = key.replace("-", "_")
        if name not in parameters or name == "config":
            close = get_close_matches(name, list(parameters), 1)
            remedy = f"did you mean {close[0].replace('_', '-')!r}?" if close else "see --help"
            raise InputError(f"{path} sets {key!r}, which is no flag of sistercube run; {remedy}")
        if getattr(parameters[name], "is_flag", False):
            if not isinstance(value, bool):
                raise InputError(f"{path} sets {key} to {value!r}; give true or false")
            defaults[name] = value
            continue
        words = _words(value)
        if name in _PATHS:  # They are relative to the file, so that a project can be moved whole.
            words = [str(path.parent / os.path.expanduser(word)) for word in words]
        several = parameters[name].multiple or parameters[name].nargs == -1
        defaults[name] = words if several else ",".join(words)
    return defaults


def _words(value: Any) -> list[str]:
    """A value, a list, or a table such as ``{x1 = [10, 2000]}``, as the texts of a flag."""
    if isinstance(value, dict):
        return [f"{name}={word}" for name, v in value.items() for word in _entries(v)]
    return [str(item) for item in value] if isinstance(value, list) else [str(value)]


def _entries(value: Any) -> list[str]:
    is_range = isinstance(value, list) and all(isinstance(end, int | float) for end in value)
    return [":".join(_words(value))] if is_range else _words(value)


def settings_text(flags: Mapping[str, Any]) -> str:
    """The TOML that repeats a run."""
    lines = [f"# sistercube {__version__}. To repeat: sistercube run --config THIS_FILE --out DIR"]
    for name, value in flags.items():
        if name in _NOT_WRITTEN or value is None or value is False or value in ([], ()):
            continue
        if name in _PATHS:
            several = isinstance(value, list | tuple)
            value = list(map(os.path.abspath, value)) if several else os.path.abspath(value)
        # JSON's texts, numbers, truth values and lists are TOML's too.
        text = json.dumps(value, ensure_ascii=False)
        lines.append(f"{name.replace('_', '-')} = {text}")
    return "\n".join(lines) + "\n"

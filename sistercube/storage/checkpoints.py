"""The place in a run's folder where finished work waits, so that ``--resume`` can carry on."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sistercube.errors import InputError
from sistercube.storage.files import whole_file
from sistercube.storage.lock import locked

_UNFINISHED = ".unfinished"
_IDENTITY = "identity.json"


@dataclass
class Unfinished:
    """A folder for finished parts. Set ``keep`` if some work remains even after a success."""

    path: Path
    keep: bool = False


def is_unfinished(folder: Path) -> bool:
    """Whether a run in this folder was cut short after it had finished some of its parts."""
    return any((folder / _UNFINISHED).glob("part-*"))


def check_identity(folder: Path, stored: Mapping[str, str], identity: Mapping[str, str]) -> None:
    """Refuse to resume what was begun with other input, settings or software."""
    changed = [name for name in identity if stored.get(name) != identity[name]]
    if changed:
        raise InputError(
            f"the run in {folder} cannot be resumed: its {' and '.join(changed)} changed. Repeat "
            "the first command with --resume, or start afresh with --overwrite"
        )


def _stored_identity(folder: Path) -> dict[str, str]:
    path = folder / _UNFINISHED / _IDENTITY
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"the run in {folder} cannot be resumed: {path} is damaged. Start afresh with "
            "--overwrite"
        ) from None


@contextmanager
def checkpoints(folder: Path, identity: Mapping[str, str], resume: bool) -> Iterator[Unfinished]:
    """The run's checkpoints. They are cleared on success, and kept if there is work to resume."""
    place = folder / _UNFINISHED
    with locked(folder):
        resumed = resume and is_unfinished(folder)
        if resumed:
            check_identity(folder, _stored_identity(folder), identity)
        elif place.exists():
            is_own = any(place.glob(f"*{_IDENTITY}*")) or is_unfinished(folder)
            if not place.is_dir() or (any(place.iterdir()) and not is_own):
                raise InputError(f"{place} is not sistercube's; move it, or choose another folder")
            shutil.rmtree(place)
        kept = Unfinished(place)
        try:
            with whole_file(place / _IDENTITY) as temporary:
                temporary.write_text(json.dumps(dict(identity)), encoding="utf-8")
            yield kept
        except BaseException as error:
            # Bad input would fail again, but it must not cost what an earlier attempt finished.
            kept.keep = is_unfinished(folder) and (resumed or not isinstance(error, InputError))
            raise
        finally:
            if not kept.keep:
                shutil.rmtree(place, ignore_errors=True)

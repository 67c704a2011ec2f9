"""A run's folder, which holds either the earlier run or the whole new one."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sistercube.cube.files import whole_file
from sistercube.errors import InputError
from sistercube.pipeline.store import DiskStore

FILES = (
    *("record.nc", "parameters.nc", "fit.nc", "scores.nc", "scores.csv"),
    *("report.html", "prediction.csv", "prediction.nc"),
)
_UNFINISHED = ".unfinished"
_STAGING = ".writing-"


def holds_run(folder: Path) -> bool:
    """Whether any of a run's files is there."""
    return any((folder / name).exists() for name in FILES)


def refuse_earlier_run(folder: Path) -> None:
    """Raise if writing would replace something."""
    if holds_run(folder):
        raise InputError(
            f"{folder} already holds a run; choose another folder, or replace it with "
            "--overwrite (overwrite=True)"
        )


@contextmanager
def made(folder: Path) -> Iterator[None]:
    """Make the folder, and on failure take away whatever was made and is still empty."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    nearest = new[-1].parent if new else folder
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder; choose another place for the output")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def replacing_run(folder: Path) -> Iterator[Path]:
    """Give a folder to write a run to. Its files take their places only if all goes well."""
    with made(folder), tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder) as name:
        yield (staging := Path(name))
        moves = [(folder / file, staging / f"earlier-{file}") for file in reversed(FILES)]
        moves += [(staging / file, folder / file) for file in FILES]
        done = []
        try:
            for source, target in moves:
                if source.is_file():
                    os.replace(source, target)
                    done.append((source, target))
        except BaseException:  # A file that is open in a spreadsheet cannot be moved, say.
            for source, target in reversed(done):
                os.replace(target, source)
            raise


def refuse_input_in(folder: Path, inputs: Iterable[Path]) -> None:
    """Raise if a run's file would take the place of one of its inputs."""
    for path in inputs:
        if path.resolve() in [(folder / name).resolve() for name in FILES]:
            raise InputError(f"the output would replace the input {path}; choose another --out")


def is_unfinished(folder: Path) -> bool:
    """Whether a run in this folder was cut short after it had finished some of its parts."""
    return any((folder / _UNFINISHED).glob("part-*.npz"))


def check_identity(folder: Path, stored: dict[str, str], identity: dict[str, str]) -> None:
    """Refuse to resume what was begun with other input, settings or software."""
    changed = [name for name in identity if stored.get(name) != identity[name]]
    if changed:
        raise InputError(
            f"the run in {folder} cannot be resumed: its {' and '.join(changed)} changed. Repeat "
            "the first command with --resume, or start afresh with --overwrite"
        )


@contextmanager
def checkpoints(folder: Path, identity: dict[str, str], resume: bool) -> Iterator[DiskStore]:
    """A store in the folder. It is cleared on success, and kept if there is work to resume."""
    place = folder / _UNFINISHED
    if resume and is_unfinished(folder):
        check_identity(folder, json.loads((place / "identity.json").read_text()), identity)
    else:
        shutil.rmtree(place, ignore_errors=True)
    with made(folder):
        for leftover in folder.glob(f"{_STAGING}*"):
            shutil.rmtree(leftover, ignore_errors=True)
        keep = False
        try:
            with whole_file(place / "identity.json") as temporary:
                temporary.write_text(json.dumps(identity))
            yield DiskStore(place)
        except BaseException as error:
            keep = is_unfinished(folder) and not isinstance(error, InputError)
            raise
        finally:
            if not keep:
                shutil.rmtree(place, ignore_errors=True)

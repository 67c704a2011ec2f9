"""A run's folder, which holds either the earlier run or the whole new one.

Its files are known by their content as well as their names, so a user's own are never replaced.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import xarray as xr

from sistercube.errors import InputError
from sistercube.storage.lock import locked
from sistercube.storage.opening import load_stored, open_stored, stored_attrs

#: The Datasets of a run, each stored as NAME.nc, NAME.zarr or both. The prediction comes last.
DATASETS = ("record", "parameters", "fit", "scores", "traces", "prediction")
# The other files, each with a pattern that its start or its end matches if sistercube wrote it.
_TEXTS = {
    "settings.toml": rb"\A# sistercube",
    "gauges.csv": rb"\A[^\n]*,match_",
    "scores.csv": rb"\A[^\n]*\blevel,[^\n]*\binterval_score\b",
    "report.html": rb"(?s)\A\s*<!doctype html>.*default-src 'none'.*<title>Uncertainty bands",
    "prediction.xml": rb"(?s)<TimeSeries.*sistercube",
    "prediction.csv": rb"\A(issue_)?time,[^\n]*\bobserved,q0\.\d",
}
FILES = (*_TEXTS, *(f"{name}.{kind}" for name in DATASETS for kind in ("zarr", "nc")))
_STAGING = ".sistercube-writing-"
_MOST_LOADED_BYTES = 2**25
_left_open: ContextVar[list[xr.Dataset]] = ContextVar("left_open")


def stored_path(folder: Path, name: str) -> Path | None:
    """Where the folder holds one of `DATASETS`, if it does."""
    return next((p for p in (folder / f"{name}.nc", folder / f"{name}.zarr") if p.exists()), None)


def open_run(
    folder: Path, required: Iterable[str], optional: Iterable[str] = (), *, load: bool = True
) -> dict[str, xr.Dataset]:
    """Some of a run's Datasets, checked to be whole and of one run.

    Small ones are read and closed, and large ones are lazy. Without ``load`` all stay open and
    are read as they are indexed, without Dask.
    """
    paths = {}
    for name in required:
        if (path := stored_path(folder, name)) is None:
            raise InputError(
                f"{folder} holds no run: it has no {name}.nc. Give the folder of an earlier run"
            )
        paths[name] = path
    for name in optional:
        if (path := stored_path(folder, name)) is not None and is_own(path):
            paths[name] = path
    datasets = {name: _open(path, load) for name, path in paths.items()}
    first, *others = datasets
    for name in others:
        if datasets[name].attrs.get("run_id") != datasets[first].attrs.get("run_id"):
            raise InputError(
                f"{paths[name]} is from another run than {paths[first].name} beside it; run again"
            )
    return datasets


def _open(path: Path, load: bool) -> xr.Dataset:
    what = f"a run's {path.name}"
    if not load:
        return open_stored(path, what, cache=False)
    if path.is_file() and path.stat().st_size <= _MOST_LOADED_BYTES:
        return load_stored(path, what)
    dataset = open_stored(path, what, chunks={})
    if path.is_file() or dataset.nbytes > _MOST_LOADED_BYTES:
        _left_open.get([]).append(dataset)
        return dataset
    dataset.close()
    return load_stored(path, what)


def is_own(path: Path, mark: str = "run_id") -> bool:
    """Whether sistercube wrote this file. A Dataset must have the attribute ``mark``."""
    if path.name in _TEXTS:
        return path.is_file() and re.search(_TEXTS[path.name], _start(path)) is not None
    try:
        return mark in stored_attrs(path)
    except Exception:  # A damaged one counts, so that a damaged run can be replaced.
        is_netcdf4 = path.is_file() and _start(path)[:4] in (b"\x89HDF", b"\0" * 4, b"")
        return is_netcdf4 or (path / "zarr.json").is_file()


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _own_files(folder: Path) -> Iterator[str]:
    return (name for name in FILES if (folder / name).exists() and is_own(folder / name))


def holds_run(folder: Path) -> bool:
    """Whether any of a run's files is there."""
    return any(_own_files(folder))


def refuse_earlier_run(folder: Path) -> None:
    """Raise if writing would replace a run."""
    if holds_run(folder):
        raise InputError(
            f"{folder} already holds a run; choose another folder, or replace it with "
            "--overwrite (overwrite=True)"
        )


def refuse_foreign_files(folder: Path, names: Iterable[str]) -> None:
    """Raise if writing files of these names would replace one that is not a run's."""
    for path in (folder / name for name in names):
        if path.exists() and not is_own(path):
            raise InputError(
                f"the output would replace {path}, which no run of sistercube wrote; move it "
                "away, or choose another folder. --overwrite replaces only a run's own files"
            )


def refuse_input_in(folder: Path, inputs: Iterable[Path]) -> None:
    """Raise if a run's file would take the place of one of its inputs."""
    outputs = {(folder / name).resolve() for name in FILES}
    for path in inputs:
        if path.resolve() in outputs:
            raise InputError(f"the output would replace the input {path}; choose another --out")


@contextmanager
def replacing_run(folder: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Give a folder to write a run to. Its files take their places only if all goes well."""
    with locked(folder):
        if not overwrite:
            refuse_earlier_run(folder)
        for leftover in folder.glob(f"{_STAGING}*"):  # Of a run that was killed.
            shutil.rmtree(leftover, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder) as name:
            yield (staging := Path(name))
            written = [file for file in FILES if (staging / file).exists()]
            refuse_foreign_files(folder, written)
            for dataset in _left_open.get([]):
                dataset.close()
            earlier = reversed(list(_own_files(folder)))
            _move_all(
                [(folder / file, staging / f"earlier-{file}") for file in earlier]
                + [(staging / file, folder / file) for file in written]
            )


@contextmanager
def closing_before_replacement() -> Iterator[None]:
    """Let a run that is opened here be replaced in its own folder: Windows moves no open file."""
    token = _left_open.set([])
    try:
        yield
    finally:
        _left_open.reset(token)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:  # A file that is open in a spreadsheet cannot be moved, say.
        for source, target in reversed(done):
            os.replace(target, source)
        raise

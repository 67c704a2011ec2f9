"""What the long commands share: progress, the cluster, resuming and the output folder."""

import hashlib
import json
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from numba.core import event

from sistercube._version import __version__
from sistercube.cli import printing
from sistercube.cli.cluster import connected
from sistercube.cli.flags import Flags
from sistercube.cli.memory import reuse_freed_memory
from sistercube.cube.faults import failed
from sistercube.cube.names import SISTER
from sistercube.errors import InputError, Status, collecting_warnings
from sistercube.kernels.quantile.precompile import solver_compiling_alongside
from sistercube.pipeline import Result
from sistercube.pipeline.batches import RunContext
from sistercube.pipeline.result import save_run
from sistercube.pipeline.saving import Files, advise_on_formats, choose_formats
from sistercube.progress import showing_progress
from sistercube.readers import expand_paths
from sistercube.storage.checkpoints import check_identity, checkpoints, is_unfinished
from sistercube.storage.folder import (
    DATASETS,
    holds_run,
    open_run,
    refuse_earlier_run,
    refuse_foreign_files,
    refuse_input_in,
    stored_path,
)
from sistercube.storage.lock import locked

Read = Callable[[RunContext], xr.Dataset]
Work = Callable[[xr.Dataset, RunContext], Result]

# These change how a run is carried out or written, not its numbers.
_INCIDENTAL = (
    *("words", "config", "out", "workers", "scheduler", "wait_for_workers"),
    *("resume", "overwrite", "cubes", "no_report"),
)
_KERNELS = {
    "runoff": "the runoff model",
    "quantile": "the quantile solver",
    "learners": "the learners",
}
_PATHS = ("files", "observed", "weather", "stations", "run_dir")


def _input_paths(flags: Flags) -> list[Path]:
    paths = [*(flags.get("files") or ()), *(flags.get("observed") or ())]
    paths += [flags.get("weather"), flags.get("stations")]
    return [p for path in paths if path is not None for p in expand_paths(path) if p.exists()]


def _identity(flags: Flags, paths: list[Path]) -> dict[str, str]:
    """What must be the same for a run to be resumed."""
    content = hashlib.sha256()
    for path in paths:
        for file in sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]:
            content.update(str(file.relative_to(path.parent)).encode(errors="replace"))
            with file.open("rb") as opened:
                content.update(hashlib.file_digest(opened, "sha256").digest())
    settings = {name: v for name, v in flags.items() if name not in (*_INCIDENTAL, *_PATHS)}
    return {
        "input": content.hexdigest(),
        "settings": json.dumps(settings, sort_keys=True, default=str),
        "sistercube version": __version__,
    }


class _CompileNotice(event.Listener):
    """Explains the wait, with a line for each group of kernels."""

    def __init__(self) -> None:
        self.told: set[str] = set()

    def on_start(self, event: Any) -> None:
        package, *inner = event.data["dispatcher"].py_func.__module__.split(".")
        group = _KERNELS.get(inner[1] if len(inner) > 2 else "", "the bands and their scores")
        if package == "sistercube" and group not in self.told:
            once = "" if self.told else " Only the first use of a kernel waits for this."
            self.told.add(group)
            printing.note(f"Compiling kernels for {group}.{once}")

    def on_end(self, event: Any) -> None:
        """Nothing needs telling."""


@contextmanager
def context_for(flags: Flags) -> Iterator[RunContext]:
    """Any cluster that the flags ask for, and what its workers must have to be used."""
    words = [word for word in flags["words"] if word != "--resume"]
    provenance = {"command": command_line(words)}
    files = _input_paths(flags)
    if flags.get("run_dir"):
        files += filter(None, (stored_path(flags["run_dir"], name) for name in DATASETS))
    cluster = (flags.get(name) for name in ("workers", "scheduler", "wait_for_workers"))
    with (
        connected(*cluster) as client,
        event.install_listener("numba:compile", _CompileNotice()),
        solver_compiling_alongside(),
    ):
        if client is None:
            reuse_freed_memory()
        yield RunContext(provenance, input_files=[path.absolute() for path in files], client=client)


def command_line(words: list[str]) -> str:
    """A command as this system's shell takes it."""
    return (subprocess.list2cmdline if sys.platform == "win32" else shlex.join)(
        ["sistercube", *words]
    )


def _files_for(flags: Flags, texts: Mapping[str, str]) -> Files:
    return Files(
        choose_formats(flags.get("format")),
        bool(flags.get("cubes")),
        flags.get("traces"),
        not flags["no_report"],
        texts,
    )


def _stored_identity(out: Path) -> dict[str, str]:
    with open_run(out, ["scores"], load=False)["scores"] as scores:
        return dict(json.loads(scores.attrs.get("identity", "{}")))


def _finished_already(out: Path, files: Files) -> int:
    stored = open_run(out, ["prediction", "scores"], load=False)
    with stored["prediction"] as prediction, stored["scores"] as scores:
        if files.cubes and SISTER not in prediction.dims:
            raise InputError(f"the run in {out} is complete, but without cubes; use --overwrite")
        print(f"The run in {out} is complete; nothing is left to do.")
        return 3 if failed(scores["status"]).any() else 0


def run_into_folder(
    flags: Flags,
    read: Read,
    work: Work,
    *,
    repeatable: bool = False,
    texts: Mapping[str, str] | None = None,
    last_word: Callable[[Result], None] = lambda result: None,
) -> int:
    """Read, work, write and print. Finished batches wait in the folder until all are done.

    A ``repeatable`` command that finds its own result in the folder has nothing to do. ``texts``
    are further files, by name.
    """
    out, files, paths = Path(flags["out"]), _files_for(flags, texts or {}), _input_paths(flags)
    resume, overwrite = bool(flags.get("resume")), flags["overwrite"]
    with locked(out):
        refuse_input_in(out, paths)
        refuse_foreign_files(out, files.names(has_parameters=bool(flags.get("model"))))
        identity = _identity(flags, paths)
        if holds_run(out) and not is_unfinished(out):
            if resume and not overwrite:
                check_identity(out, _stored_identity(out), identity)
                return _finished_already(out, files)
            # A run that is carried on in place must not be carried on twice.
            in_place = out.resolve() == Path(flags.get("run_dir") or "").resolve()
            if repeatable and (in_place or not overwrite) and _stored_identity(out) == identity:
                return _finished_already(out, files)
        if not resume and not overwrite:
            if is_unfinished(out):
                raise InputError(
                    f"{out} holds an unfinished run; add --resume to finish it, or --overwrite to "
                    "start afresh"
                )
            refuse_earlier_run(out)
        try:
            result = _carry_out(flags, files, identity, read, work)
        except BaseException as error:
            if not isinstance(error, InputError) and is_unfinished(out):
                printing.note(f"Finished work is kept in {out}; add --resume to do the rest.")
            raise
        last_word(result)
        return 3 if failed(result.scores["status"]).any() else 0


def _carry_out(
    flags: Flags, files: Files, identity: dict[str, str], read: Read, work: Work
) -> Result:
    out = Path(flags["out"])
    with context_for(flags) as context:
        context = replace(context, regions="zarr" in files.formats)
        with collecting_warnings() as warnings:
            record = read(context)
        printing.show_warnings(warnings)
        if record.data_vars:  # A forecast needs no new input.
            files.check(record)
            if advice := advise_on_formats(record, files.formats):
                printing.note(advice)
        provenance = {
            **context.provenance,
            "identity": json.dumps(identity),
            "reading": record.attrs.get("reading", "{}"),
        }
        with checkpoints(out, identity, bool(flags.get("resume"))) as kept:
            context = replace(
                context, provenance=provenance, warnings=warnings, checkpoints=kept.path.absolute()
            )
            with showing_progress() as progress:
                result = work(record, replace(context, progress=progress))
            printing.note("Writing ...")
            save_run(result, out, files, overwrite=True, context=context)
            printing.show_result(result)
            kept.keep = bool((result.scores["status"] == Status.FAILED).any())
    printing.show_warnings([text for text in result.warnings if text not in warnings])
    if kept.keep:
        printing.note("Some failures may not recur; add --resume to try those problems again.")
    report = f" Open {out / 'report.html'} to see the bands." * files.report
    print(f"\nWrote {out}.{report}")
    return result

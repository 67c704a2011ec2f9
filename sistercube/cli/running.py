"""What the long commands share: progress, the cluster, resuming and the output folder."""

import hashlib
import json
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from numba.core import event

from sistercube._version import __version__
from sistercube.cli import printing
from sistercube.cli.cluster import cannot_see, connected
from sistercube.cli.flags import Flags
from sistercube.cube.faults import failed
from sistercube.cube.names import SISTER
from sistercube.errors import InputError, collecting_warnings
from sistercube.pipeline import Result
from sistercube.pipeline.engine import Venue
from sistercube.pipeline.store import DiskStore
from sistercube.progress import showing_progress
from sistercube.readers import expand_paths
from sistercube.storage.checkpoints import check_identity, checkpoints, is_unfinished
from sistercube.storage.folder import (
    holds_run,
    refuse_earlier_run,
    refuse_foreign_files,
    refuse_input_in,
)
from sistercube.storage.lock import locked
from sistercube.storage.opening import open_stored

# These change how a run is carried out or written, not its numbers.
_INCIDENTAL = ("words", "out", "workers", "scheduler", "resume", "overwrite", "cubes", "no_report")
_PATHS = ("files", "observed", "stations", "run_dir")


def _input_paths(flags: Flags) -> list[Path]:
    paths = [*flags.get("files", ()), *(flags.get("observed") or ()), flags.get("stations")]
    return [p for path in paths if path is not None for p in expand_paths(path) if p.exists()]


def _identity(flags: Flags) -> dict[str, str]:
    """What must be the same for a run to be resumed."""
    content = hashlib.sha256()
    for path in _input_paths(flags):
        for file in sorted(p for p in (path, *path.rglob("*")) if p.is_file()):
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
    """Explains the wait, once."""

    told = False

    def on_start(self, event: Any) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith("sistercube"):
            self.told = True
            printing.note("Compiling kernels. Only their first use waits for this.")

    def on_end(self, event: Any) -> None:
        """Nothing needs telling."""


@contextmanager
def venue_for(flags: Flags) -> Iterator[Venue]:
    """A progress bar, and any cluster that the flags ask for."""
    words = [word for word in flags["words"] if word != "--resume"]
    provenance = {"command": shlex.join(["sistercube", *words])}
    with (
        connected(flags.get("workers"), flags.get("scheduler")) as client,
        event.install_listener("numba:compile", _CompileNotice()),
        showing_progress() as progress,
    ):
        remote = cannot_see(client, [str(path) for path in _input_paths(flags)])
        yield Venue(provenance, progress=progress, ship_input=remote)


def _finished_already(out: Path, identity: dict[str, str], flags: Flags) -> int:
    with open_stored(out / "prediction.nc", "a run's prediction") as prediction:
        if flags.get("cubes") and SISTER not in prediction.dims:
            raise InputError(f"the run in {out} is complete, but without cubes; use --overwrite")
    with open_stored(out / "scores.nc", "a run's scores") as scores:
        check_identity(out, json.loads(scores.attrs.get("identity", "{}")), identity)
        print(f"The run in {out} is complete; nothing is left to do.")
        return 3 if failed(scores["status"]).any() else 0


def run_into_folder(
    flags: Flags, read: Callable[[], xr.Dataset], work: Callable[[xr.Dataset, Venue], Result]
) -> int:
    """Read, work, write and print. Finished parts wait in the folder until all are done."""
    with locked(Path(flags["out"])):
        return _run_into_locked_folder(flags, read, work)


def _run_into_locked_folder(
    flags: Flags, read: Callable[[], xr.Dataset], work: Callable[[xr.Dataset, Venue], Result]
) -> int:
    out, resume = Path(flags["out"]), bool(flags.get("resume"))
    refuse_input_in(out, _input_paths(flags))
    written = ["record.nc", "fit.nc", "scores.nc", "scores.csv", "prediction.nc", "prediction.csv"]
    written += ["report.html"] * (not flags["no_report"]) + ["parameters.nc"] * bool(
        flags.get("model")
    )
    refuse_foreign_files(out, written)
    if not resume and not flags["overwrite"]:
        if is_unfinished(out):
            raise InputError(
                f"{out} holds an unfinished run; add --resume to finish it, or --overwrite to "
                "start afresh"
            )
        refuse_earlier_run(out)
    with collecting_warnings() as warnings:
        record = read()
    printing.show_warnings(warnings)
    identity = _identity(flags)
    if resume and not flags["overwrite"] and holds_run(out) and not is_unfinished(out):
        return _finished_already(out, identity, flags)
    try:
        with checkpoints(out, identity, resume) as kept:
            store = DiskStore(kept.path)
            with venue_for(flags) as venue:
                provenance = {**venue.provenance, "identity": json.dumps(identity)}
                provenance["reading"] = record.attrs.get("reading", "{}")
                result = work(
                    record, replace(venue, provenance=provenance, warnings=warnings, store=store)
                )
            # The cluster is let go first: only this process can see the parts on disk.
            printing.note("Writing ...")
            report = not flags["no_report"]
            result.save(out, bool(flags.get("cubes")), report=report, overwrite=True)
            printing.show_result(result)
    except BaseException as error:
        if not isinstance(error, InputError) and is_unfinished(out):
            printing.note(f"Finished work is kept in {out}; add --resume to do the rest.")
        raise
    printing.show_warnings([text for text in result.warnings if text not in warnings])
    print(f"\nWrote {out}." + (f" Open {out / 'report.html'} to see the bands." if report else ""))
    return 3 if failed(result.scores["status"]).any() else 0

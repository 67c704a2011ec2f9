"""The work of each command, from its flags to its exit status."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cli import printing
from sistercube.cli.flags import Flags, method_keywords, reading_keywords
from sistercube.cli.reading import read_files, read_like
from sistercube.cli.running import context_for, run_into_folder
from sistercube.cube.faults import failed
from sistercube.cube.names import PERIODS
from sistercube.cube.seeds import checked_seed
from sistercube.errors import InputError, collecting_warnings
from sistercube.pipeline import Result, load_run
from sistercube.pipeline.batches import RunContext
from sistercube.pipeline.comparison import compare_record
from sistercube.pipeline.options import Options, checked_thresholds
from sistercube.pipeline.records import prepare_record
from sistercube.pipeline.result import continue_run
from sistercube.pipeline.running import run_record
from sistercube.pipeline.tables import write_scores
from sistercube.pipeline.verification import score_prediction
from sistercube.progress import showing_progress
from sistercube.readers import understand
from sistercube.storage.folder import holds_run, stored_path
from sistercube.storage.netcdf import write
from sistercube.storage.opening import open_stored
from sistercube.synthetic import SOURCE, synthetic_river


def _prepared(
    record: xr.Dataset, flags: Flags, context: RunContext, **keywords: Any
) -> tuple[xr.Dataset, Options, RunContext]:
    options = Options(
        flags["model"],
        checked_seed(flags["seed"]),
        flags["step"],
        repair=flags["repair"],
        thresholds=checked_thresholds(flags.get("threshold")),
    )
    periods = {name: flags[name] for name in PERIODS}
    with collecting_warnings() as warnings:
        record, options = prepare_record(
            record, periods, options, method_keywords(flags) | keywords
        )
    return record, options, replace(context, warnings=[*context.warnings, *warnings])


def do_run(flags: Flags) -> int:
    """``sistercube run``."""
    chosen = {"error_model": flags["error_model"]} if flags["error_model"] else {}

    def read(context: RunContext) -> xr.Dataset:
        return read_files(flags["files"], reading_keywords(flags))

    def work(record: xr.Dataset, context: RunContext) -> Result:
        return run_record(*_prepared(record, flags, context, **chosen))

    return run_into_folder(flags, read, work)


def do_demo(flags: Flags) -> int:
    """``sistercube demo``."""
    out = Path(flags["out"])
    print(f"This demo runs on {SOURCE}.")

    def work(record: xr.Dataset, context: RunContext) -> Result:
        return run_record(*prepare_record(record, {}, Options("gr4j"), {}), context)

    overwrite = flags["overwrite"] or _holds_demo(out)
    status = run_into_folder({**flags, "overwrite": overwrite}, lambda _: synthetic_river(), work)
    river = out / "synthetic_river.csv"
    synthetic_river().to_dataframe().rename_axis("date").to_csv(river)
    example = ["sistercube", "run", str(river), "--model", "gr4j", "--error-model", "blend"]
    print(f"The river is in {river}. A file of your own in that form runs like this:")
    print(f"  {shlex.join([*example, '--out', 'out'])}")
    return status


def _holds_demo(folder: Path) -> bool:
    if not holds_run(folder):
        return False
    try:
        with open_stored(folder / "scores.nc", "scores") as scores:
            return str(scores.attrs.get("command", "")).startswith("sistercube demo")
    except InputError:
        return False


def do_predict(flags: Flags) -> int:
    """``sistercube predict``."""
    earlier = load_run(flags["run_dir"])
    in_place = flags["out"].resolve() == flags["run_dir"].resolve()

    def work(record: xr.Dataset, context: RunContext) -> Result:
        changes = {"repair": flags["repair"], "thresholds": flags["threshold"]}
        result = continue_run(earlier, record, flags["predict"], context, **changes)
        if in_place and result.scores["status"].size < earlier.scores["status"].size:
            raise InputError(
                "the new input has only some of the run's stations, and writing over the run "
                "would lose the others; choose another --out"
            )
        return result

    flags = {**flags, "run_id": None if in_place else earlier.scores.attrs.get("run_id")}
    return run_into_folder(flags, lambda _: read_like(earlier.scores, flags), work, repeatable=True)


def _refuse_to_replace(flags: Flags, *names: str) -> None:
    for name in names if flags["out"] and not flags["overwrite"] else ():
        if (flags["out"] / name).exists():
            raise InputError(f"{flags['out'] / name} exists; choose another --out, or --overwrite")


def do_compare(flags: Flags) -> int:
    """``sistercube compare``."""
    _refuse_to_replace(flags, "comparison.nc")
    names = [name.strip() for text in flags["error_model"] or () for name in text.split(",")]
    record = read_files(flags["files"], reading_keywords(flags))
    with context_for(flags) as context, showing_progress() as progress:
        record, options, context = _prepared(record, flags, replace(context, progress=progress))
        comparison, warnings = compare_record(record, options, names or None, context)
    printing.show_comparison(comparison)
    printing.show_warnings(warnings)
    if flags["out"]:
        write(comparison, flags["out"] / "comparison.nc")
    return 3 if failed(comparison["status"]).any() else 0


def do_score(flags: Flags) -> int:
    """``sistercube score``."""
    _refuse_to_replace(flags, "scores.nc", "scores.csv")
    if flags["out"] and stored_path(flags["out"], "fit"):
        raise InputError(
            f"{flags['out']} holds a run, with scores of its own; choose another --out"
        )
    path = flags["prediction"]
    if path.is_dir() and path.suffix != ".zarr":
        path = stored_path(path, "prediction") or path / "prediction.nc"
    with open_stored(path, "a saved prediction", chunks={}) as prediction:
        scores = score_prediction(prediction, read_like(prediction, flags))
    printing.show_scores(scores)
    if flags["out"]:
        write(scores, flags["out"] / "scores.nc")
        write_scores(scores, flags["out"] / "scores.csv")
    return 0


def do_inspect(flags: Flags) -> int:
    """``sistercube inspect``."""
    try:
        print(understand(flags["files"], **reading_keywords(flags)).details())
    except InputError as error:
        print(*getattr(error, "__notes__", ()), sep="\n")  # What was understood until then.
        raise
    return 0


def do_report(flags: Flags) -> int:
    """``sistercube report``."""
    from sistercube.report import write_report

    print(f"Wrote {write_report(flags['run_dir'])}")
    return 0

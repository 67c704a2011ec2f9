"""The work of each command, from its flags to its exit status."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cli import printing
from sistercube.cli.config import settings_text
from sistercube.cli.flags import Flags, method_keywords, reading_keywords
from sistercube.cli.reading import read_files, read_like
from sistercube.cli.running import command_line, context_for, run_into_folder
from sistercube.cube.faults import failed
from sistercube.cube.names import PERIODS
from sistercube.cube.seeds import checked_seed
from sistercube.errors import InputError, collecting_warnings
from sistercube.method.fitted import check_drawable, settings_of
from sistercube.pipeline import Result, load_run
from sistercube.pipeline.batches import RunContext
from sistercube.pipeline.comparison import compare_record
from sistercube.pipeline.forecasting import forecast_run
from sistercube.pipeline.new_input import within_horizon
from sistercube.pipeline.options import Options, checked_thresholds
from sistercube.pipeline.records import prepare_record
from sistercube.pipeline.result import continue_run
from sistercube.pipeline.running import run_record
from sistercube.pipeline.tables import write_scores
from sistercube.pipeline.verification import score_prediction
from sistercube.progress import showing_progress
from sistercube.readers import understand
from sistercube.storage.folder import closing_before_replacement, is_own, stored_path
from sistercube.storage.lock import locked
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
        return read_files(flags["files"], reading_keywords(flags), context)

    def work(record: xr.Dataset, context: RunContext) -> Result:
        return run_record(*_prepared(record, flags, context, **chosen))

    texts = {"settings.toml": settings_text(flags)}
    return run_into_folder(flags, read, work, texts=texts, last_word=printing.show_suggestion)


def do_demo(flags: Flags) -> int:
    """``sistercube demo``."""
    out = Path(flags["out"])
    print(f"This demo runs on {SOURCE}.")

    def work(record: xr.Dataset, context: RunContext) -> Result:
        return run_record(*prepare_record(record, {}, Options("gr4j"), {}), context)

    overwrite = flags["overwrite"] or _holds_demo(out)
    status = run_into_folder({**flags, "overwrite": overwrite}, lambda _: synthetic_river(), work)
    river = out / "synthetic_river.csv"
    if not river.exists():  # The user may have made it their own since.
        synthetic_river().to_dataframe().rename_axis("date").to_csv(river)
    example = ["run", str(river), "--model", "gr4j", "--error-model", "blend"]
    print(f"The river is in {river}. A file of your own in that form runs like this:")
    print(f"  {command_line([*example, '--out', 'out'])}")
    return status


def _holds_demo(folder: Path) -> bool:
    try:
        with open_stored(folder / "scores.nc", "scores") as scores:
            return str(scores.attrs.get("command", "")).startswith("sistercube demo")
    except InputError:
        return False


def do_predict(flags: Flags) -> int:
    """``sistercube predict``."""
    with closing_before_replacement():
        return _predict(load_run(flags["run_dir"]), flags)


def _predict(earlier: Result, flags: Flags) -> int:
    if flags["traces"] is not None:
        check_drawable(earlier.fit)
    in_place = flags["out"].resolve() == flags["run_dir"].resolve()

    def read(context: RunContext) -> xr.Dataset:
        record, horizon = read_like(earlier.scores, flags, context), flags["horizon"]
        step = settings_of(earlier.fit).step
        return record if horizon is None else within_horizon(record, horizon, step)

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
    return run_into_folder(flags, read, work, repeatable=True)


def do_forecast(flags: Flags) -> int:
    """``sistercube forecast``."""
    if flags["out"].resolve() == flags["run_dir"].resolve():
        raise InputError(
            "the forecast would replace the run that it is made from; choose another --out"
        )
    earlier = load_run(flags["run_dir"])

    def read(context: RunContext) -> xr.Dataset:
        if flags["files"]:
            return read_like(earlier.scores, flags)
        if flags["observed"]:
            return read_like(
                earlier.scores, {**flags, "files": flags["observed"], "observed": None}
            )
        return xr.Dataset()

    def work(recent: xr.Dataset, context: RunContext) -> Result:
        weather = None
        if flags["weather"]:
            weather = read_like(
                earlier.scores, {**flags, "files": [flags["weather"]], "observed": None}
            )
        given = {
            "horizon": flags["horizon"],
            "repair": flags["repair"],
            "thresholds": flags["threshold"],
        }
        return forecast_run(earlier, recent or None, context, weather=weather, **given)

    flags = {**flags, "run_id": earlier.scores.attrs.get("run_id")}
    return run_into_folder(flags, read, work, repeatable=True)


@contextmanager
def _writing(flags: Flags, *names: str) -> Iterator[None]:
    """Hold any ``--out`` folder, in which only sistercube's own files may be replaced."""
    if not flags["out"]:
        yield
        return
    with locked(flags["out"]):
        for path in (flags["out"] / name for name in names):
            if path.exists() and not flags["overwrite"]:
                raise InputError(f"{path} exists; choose another --out, or --overwrite")
            if path.exists() and not is_own(path, mark="sistercube_version"):
                raise InputError(f"{path} is not sistercube's; move it, or choose another --out")
        yield


def do_compare(flags: Flags) -> int:
    """``sistercube compare``."""
    names = [name.strip() for text in flags["error_model"] or () for name in text.split(",")]
    with _writing(flags, "comparison.nc"):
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
    path, out = flags["prediction"], flags["out"]
    if path.is_dir() and path.suffix != ".zarr":
        path = stored_path(path, "prediction") or path / "prediction.nc"
    with _writing(flags, "scores.nc", "scores.csv"):
        if out and stored_path(out, "fit"):
            raise InputError(f"{out} holds a run, with scores of its own; choose another --out")
        with open_stored(path, "a saved prediction", chunks={}) as prediction:
            scores = score_prediction(prediction, read_like(prediction, flags))
        printing.show_scores(scores)
        if out:
            write(scores, out / "scores.nc")
            write_scores(scores, out / "scores.csv")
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

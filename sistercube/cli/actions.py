"""The work of each command, from its flags to its exit status."""

import shlex
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cli import printing
from sistercube.cli.flags import Flags, method_keywords, reading_keywords
from sistercube.cli.reading import read_files, read_like
from sistercube.cli.running import run_into_folder, venue_for
from sistercube.cube.arrays import as_array
from sistercube.cube.faults import failed
from sistercube.cube.names import PERIODS, QUANTILE, STATION
from sistercube.cube.seeds import checked_seed
from sistercube.cube.time import MONTHLY, span, time_step
from sistercube.cube.units import convert
from sistercube.errors import InputError
from sistercube.pipeline import Result, load_run
from sistercube.pipeline.comparison import compare_record
from sistercube.pipeline.continuation import warn_of_another_scale
from sistercube.pipeline.engine import Venue
from sistercube.pipeline.options import Options, aggregated, prepare, require
from sistercube.pipeline.result import continue_run
from sistercube.pipeline.running import run_record
from sistercube.pipeline.tables import write_scores
from sistercube.readers import understand
from sistercube.scores import score
from sistercube.storage.folder import holds_run
from sistercube.storage.netcdf import write
from sistercube.storage.opening import open_stored
from sistercube.synthetic import SOURCE, synthetic_river


def _prepared(record: xr.Dataset, flags: Flags, **keywords: Any) -> tuple[xr.Dataset, Options]:
    options = Options(flags["model"], checked_seed(flags["seed"]), flags["step"])
    periods = {name: flags[name] for name in PERIODS}
    return prepare(record, periods, options, method_keywords(flags) | keywords)


def do_run(flags: Flags) -> int:
    """``sistercube run``."""
    chosen = {"error_model": flags["error_model"]} if flags["error_model"] else {}

    def work(record: xr.Dataset, venue: Venue) -> Result:
        return run_record(*_prepared(record, flags, **chosen), venue)

    return run_into_folder(flags, lambda: read_files(flags["files"], reading_keywords(flags)), work)


def do_demo(flags: Flags) -> int:
    """``sistercube demo``."""
    out = Path(flags["out"])
    print(f"This demo runs on {SOURCE}.")

    def work(record: xr.Dataset, venue: Venue) -> Result:
        return run_record(*prepare(record, {}, Options("gr4j"), {}), venue)

    overwrite = flags["overwrite"] or _holds_demo(out)
    status = run_into_folder({**flags, "overwrite": overwrite}, synthetic_river, work)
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

    def work(record: xr.Dataset, venue: Venue) -> Result:
        result = continue_run(earlier, record, flags["predict"], venue)
        in_place = flags["out"].resolve() == flags["run_dir"].resolve()
        if in_place and result.scores["status"].size < earlier.scores["status"].size:
            raise InputError(
                "the new input has only some of the run's stations, and writing over the run "
                "would lose the others; choose another --out"
            )
        return result

    flags = {**flags, "run_id": earlier.scores.attrs.get("run_id")}
    return run_into_folder(flags, lambda: read_like(earlier.scores, flags), work)


def _refuse_to_replace(flags: Flags, *names: str) -> None:
    for name in names if flags["out"] and not flags["overwrite"] else ():
        if (flags["out"] / name).exists():
            raise InputError(f"{flags['out'] / name} exists; choose another --out, or --overwrite")


def do_compare(flags: Flags) -> int:
    """``sistercube compare``."""
    _refuse_to_replace(flags, "comparison.nc")
    names = [name.strip() for text in flags["error_model"] or () for name in text.split(",")]
    record, options = _prepared(read_files(flags["files"], reading_keywords(flags)), flags)
    with venue_for(flags) as venue:
        comparison, warnings = compare_record(record, options, names or None, venue)
    printing.show_comparison(comparison)
    printing.show_warnings(warnings)
    if flags["out"]:
        write(comparison, flags["out"] / "comparison.nc")
    return 3 if failed(comparison["status"]).any() else 0


def do_score(flags: Flags) -> int:
    """``sistercube score``."""
    _refuse_to_replace(flags, "scores.nc", "scores.csv")
    if flags["out"] and (flags["out"] / "fit.nc").exists():
        raise InputError(
            f"{flags['out']} holds a run, with scores of its own; choose another --out"
        )
    path = flags["prediction"]
    path = path / "prediction.nc" if path.is_dir() else path
    with open_stored(path, "a saved prediction", chunks={}) as prediction:
        if QUANTILE not in getattr(prediction.get("predictive_quantile"), "dims", ()):
            raise InputError(f"{path} has no predictive_quantile; give a run's prediction.nc")
        record = read_like(prediction, flags)
        require(record, "observed", "observations", "name them with --column observed=NAME")
        record = aggregated(record, "monthly" if time_step(prediction) == MONTHLY else None)
        observed = as_array(record, "observed", "the observations")
        # Observations may have arrived for some of the stations only, or for others too.
        if STATION in prediction.dims and STATION in observed.coords:
            observed = observed if STATION in observed.dims else observed.expand_dims(STATION)
            common = prediction.indexes[STATION].isin(observed.indexes[STATION])
            prediction = prediction.isel({STATION: common}) if common.any() else prediction
        units = prediction["predictive_quantile"].attrs.get("units")
        if units and "units" in observed.attrs:
            observed = convert(observed, units, area=record.get("area", prediction.get("area")))
        scores = score(prediction, observed).compute()
        if "mean_sister" in prediction:
            warn_of_another_scale(observed, prediction["mean_sister"])
        if not scores["n_observed"].any():
            raise InputError(
                f"no step of the prediction ({span(prediction)}) has a band and an observation, "
                "or some are infinite; check the file of observations"
            )
    settings = {
        name: prediction.attrs[name] for name in ("settings", "seed") if name in prediction.attrs
    }
    printing.show_scores(scores)
    if "n_in_sample" in scores and scores["n_in_sample"].any():
        count = int(scores["n_in_sample"].sum())
        printing.show_warnings([f"{count} scored steps were used in calibration or training"])
    if flags["out"]:
        write(scores.assign_attrs(settings), flags["out"] / "scores.nc")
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

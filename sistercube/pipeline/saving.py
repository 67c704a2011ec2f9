"""Write a run's folder in the formats that were asked for, and read it back."""

import json
import math
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import (
    SISTER,
    TIME,
    is_lazy,
    listing,
)
from sistercube.errors import InputError
from sistercube.hydrology import resolve_model
from sistercube.method.fitted import check_savable, restore_fit, settings_of
from sistercube.method.prediction import CUBES
from sistercube.pipeline.batches import (
    Groups,
    RunContext,
    Workers,
    batch_dims,
)
from sistercube.pipeline.options import Options
from sistercube.pipeline.regional.gauges import matches_of
from sistercube.pipeline.run_data import RunData
from sistercube.pipeline.tables import write_prediction, write_scores, write_table
from sistercube.report import write_report
from sistercube.storage import netcdf, zarr
from sistercube.storage.folder import open_run, replacing_run

FORMATS = ("netcdf", "zarr", "csv", "pi-xml")
_SUFFIXES = {"netcdf": ".nc", "zarr": ".zarr"}
# The variables of record.nc that hold the model's state.
_STATE = ("stores", "resumes_at", "warmup_left")
_MANY_STATIONS = 500
_MANY_VALUES = 2 * 10**7


@dataclass(frozen=True)
class Files:
    """Which files a run's folder gets."""

    formats: frozenset[str] = frozenset({"netcdf", "csv"})
    cubes: bool = False
    n_traces: int | None = None
    report: bool = True
    #: Further files, by name.
    texts: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.n_traces is not None:
            whole_number(self.n_traces, "n_traces= (--traces)", 1)

    def check(self, record: xr.Dataset) -> None:
        """Refuse a prediction that these files cannot hold, or a record that would give one."""
        if "pi-xml" in self.formats:
            from sistercube.readers.formats.pi_xml_writer import check_pi_xml

            check_pi_xml(record)

    def names(self, has_parameters: bool) -> list[str]:
        """The files that will be written."""
        datasets = ["record", "fit", "scores", "prediction"]
        datasets += ["parameters"] * has_parameters + ["traces"] * (self.n_traces is not None)
        stored = [(name, kind) for name in datasets for kind in _SUFFIXES if kind in self.formats]
        optional = {
            "prediction.csv": "csv" in self.formats,
            "prediction.xml": "pi-xml" in self.formats,
            "report.html": self.report,
        }
        others = ["scores.csv", *self.texts, *(name for name in optional if optional[name])]
        return [*(f"{name}{_SUFFIXES[kind]}" for name, kind in stored), *others]


def choose_formats(given: str | Iterable[str] | None) -> frozenset[str]:
    """The formats that a user names, with NetCDF and CSV unless Zarr is among them."""
    names = [given] if isinstance(given, str) else list(given or ())
    chosen = {name.strip().lower() for text in names for name in str(text).split(",")}
    if unknown := chosen - set(FORMATS):
        raise InputError(
            f"the format {listing(sorted(unknown))} is not known; choose from {', '.join(FORMATS)}"
        )
    return frozenset(chosen if "zarr" in chosen else chosen | {"netcdf", "csv"})


def advise_on_formats(record: xr.Dataset, formats: frozenset[str]) -> str | None:
    """What to tell someone who is about to write a large run from one process."""
    largest = max(record.data_vars, key=lambda name: record[name].size)
    count = math.prod(record.sizes[dim] for dim in batch_dims(record[[largest]]))
    if "zarr" in formats or (
        count < _MANY_STATIONS and count * record.sizes.get(TIME, 1) < _MANY_VALUES
    ):
        return None
    return (
        f"One process writes the NetCDF and CSV files of all {count:,} series. With --format zarr "
        "each worker writes its own, which is faster and needs less memory."
    )


def write_run(
    run: RunData, folder: Path, files: Files, *, overwrite: bool, context: RunContext | None = None
) -> None:
    """Write all of a run's files or none. With the run's ``context``, its workers share in it."""
    check_savable(settings_of(run.fit))
    files.check(run.bands)
    datasets = _datasets(run, files)
    with replacing_run(folder, overwrite=overwrite) as staging, ThreadPoolExecutor(1) as aside:
        staging, on_workers = staging.absolute(), None
        if context is not None and "zarr" in files.formats:
            on_workers = Workers(context.client, context.input_files, staging, wait=False).map
        # The tables can have a core of their own, unless they must read NetCDF, which is not
        # thread-safe, or take too long to wait for after Ctrl-C.
        tables, observed = partial(_write_tables, run, staging, files), run.bands["observed"]
        if context is not None and not is_lazy(observed) and observed.size < _MANY_VALUES // 10:
            tables = partial(aside.submit(tables).result)
        for name, dataset in datasets.items():
            if "zarr" in files.formats:
                zarr.write(dataset, staging / f"{name}.zarr", on_workers)
            if "netcdf" in files.formats:
                netcdf.write(dataset, staging / f"{name}.nc", compress=name in ("fit", "record"))
        if files.report:
            write_report(staging, map=on_workers or map)
        tables()


def _datasets(run: RunData, files: Files) -> Groups:
    """What goes into the NetCDF files or Zarr stores, marked as being of one run."""
    if files.cubes and CUBES[0] not in run.prediction:
        raise InputError("this run was saved without cubes; predict again to get them")
    bands = run.prediction if files.cubes else run.bands.drop_dims(SISTER, errors="ignore")
    state = {} if run.state is None else {name: run.state[name].variable for name in _STATE}
    datasets = {"prediction": bands, "scores": run.scores, "fit": run.fit.dataset}
    datasets["record"] = run.record.assign(state)
    if run.parameters is not None:
        datasets["parameters"] = run.parameters
    if files.n_traces is not None:
        traces = run.traces(files.n_traces, run.options.seed)
        datasets["traces"] = traces.to_dataset().assign_attrs(title="sistercube traces")
    stamp = {name: bands.attrs[name] for name in ("command", "source", "seed")}
    stamp["run_id"] = uuid.uuid4().hex
    return {name: dataset.assign_attrs(stamp) for name, dataset in datasets.items()}


def _write_tables(run: RunData, folder: Path, files: Files) -> None:
    write_scores(run.scores, folder / "scores.csv")
    if (gauges := matches_of(run.record)) is not None:
        write_table(gauges.to_dataframe().reset_index(), folder / "gauges.csv")
    if "csv" in files.formats:
        write_prediction(run.bands, folder / "prediction.csv")
    if "pi-xml" in files.formats:
        from sistercube.readers.formats.pi_xml_writer import write_pi_xml

        write_pi_xml(run.bands, folder / "prediction.xml")
    for name, text in files.texts.items():
        (folder / name).write_text(text, encoding="utf-8")


def read_run(folder: Path, model: Any, error_model: Any) -> RunData:
    """Do the work of `load_run`."""
    files = open_run(folder, ("fit", "scores", "prediction", "record"), ("parameters",))
    fitted = restore_fit(files["fit"], f"the fit in {folder}", error_model)
    scores = files["scores"].compute(scheduler="synchronous")
    recorded = json.loads(scores.attrs["settings"])
    if recorded["model"] is not None and "parameters" not in files:
        raise InputError(f"{folder} has lost its parameters.nc; restore it, or run again")
    if model is None:
        model = recorded["model"]
    elif not isinstance(model, str) and resolve_model(model).name != recorded["model"]:
        raise InputError(f"{folder} was made with the model {recorded['model']!r}; pass that one")
    options = Options.from_recorded(recorded, model, settings_of(fitted).error_model)
    record, state = files["record"], None
    if _STATE[0] in record:
        record, state = record.drop_vars(_STATE), record[list(_STATE)]
        state = state.assign_coords({SISTER: files["parameters"][SISTER].variable})
    warnings = tuple(json.loads(scores.attrs["warnings"]))
    parameters, bands = files.get("parameters"), files["prediction"]
    return RunData(parameters, fitted, scores, warnings, bands, record, state, options)

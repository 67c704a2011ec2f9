"""Write a run's folder, in the formats that were asked for."""

import math
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import TIME, is_lazy, listing
from sistercube.errors import InputError
from sistercube.pipeline.batches import Groups, RunContext, Workers, batch_dims
from sistercube.pipeline.tables import write_prediction, write_scores
from sistercube.storage import netcdf, zarr
from sistercube.storage.folder import replacing_run

FORMATS = ("netcdf", "zarr", "csv", "pi-xml")
_SUFFIXES = {"netcdf": ".nc", "zarr": ".zarr"}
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
    datasets: Groups,
    bands: xr.Dataset,
    folder: Path,
    files: Files,
    *,
    overwrite: bool,
    context: RunContext | None = None,
) -> None:
    """Write a run's Datasets, and the tables of its ``bands``, all or none.

    With the ``context`` of the run, the workers that can reach its files do what they can.
    """
    files.check(bands)
    stamp = {name: bands.attrs[name] for name in ("command", "source", "seed")}
    stamp["run_id"] = uuid.uuid4().hex
    with replacing_run(folder, overwrite=overwrite) as staging, ThreadPoolExecutor(1) as aside:
        staging, on_workers = staging.absolute(), None
        if context is not None and "zarr" in files.formats:
            on_workers = Workers(context.client, context.input_files, staging, wait=False).map
        tables = partial(_write_tables, bands, datasets["scores"], staging, files.formats)
        # They can have a core of their own, unless they must read NetCDF, which is not thread-safe,
        # or take too long to wait for after Ctrl-C.
        observed = bands["observed"]
        if context is not None and not is_lazy(observed) and observed.size < _MANY_VALUES // 10:
            tables = partial(aside.submit(tables).result)
        for name, dataset in datasets.items():
            stamped = dataset.assign_attrs(stamp)
            if "zarr" in files.formats:
                zarr.write(stamped, staging / f"{name}.zarr", on_workers)
            if "netcdf" in files.formats:
                netcdf.write(stamped, staging / f"{name}.nc", compress=name in ("fit", "record"))
        for name, text in files.texts.items():
            (staging / name).write_text(text, encoding="utf-8")
        if files.report:
            from sistercube.report import write_report

            write_report(staging, map=on_workers or map)
        tables()


def _write_tables(
    bands: xr.Dataset, scores: xr.Dataset, folder: Path, formats: frozenset[str]
) -> None:
    write_scores(scores, folder / "scores.csv")
    if "csv" in formats:
        write_prediction(bands, folder / "prediction.csv")
    if "pi-xml" in formats:
        from sistercube.readers.formats.pi_xml_writer import write_pi_xml

        write_pi_xml(bands, folder / "prediction.xml")

"""The flags that commands share, and the way from their text to keywords."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from sistercube.cli.config import read_config
from sistercube.errors import InputError

#: A command's arguments by name, and under "words" the command line itself.
Flags = Mapping[str, Any]


# The headings of --help, in their order. Flags without one are the usual ones, and come first.
_PERIODS = "Periods (2006:2012, 2006-10-01:2012-09-30, 2013: or 2001:2004,2009:2012)"
_SISTERS = "Sisters from a built-in model"
_BANDS = "Bands"
_READING = "Reading files (try them with: sistercube inspect)"
_OUTPUT = "Output"
_CLUSTER = "Many stations"
HEADINGS = (None, _PERIODS, _SISTERS, _BANDS, _READING, _OUTPUT, _CLUSTER)


def _flag(name: str, metavar: str, text: str, heading: str | None = None) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, show_default=False, rich_help_panel=heading
    )


def _switch(name: str, text: str, heading: str | None = None) -> Any:
    return typer.Option(name, help=text, rich_help_panel=heading)


def _take_defaults(context: typer.Context, path: Path | None) -> Path | None:
    if path is not None:
        run = context.find_root().command.commands["run"]  # type: ignore[attr-defined]
        settings = read_config(path, {str(p.name): p for p in run.params})
        if context.command.name == "compare":  # It takes a run's file, and tries other choices.
            settings.pop("out", None)
            if "," not in settings.get("error_model", ""):
                settings.pop("error_model", None)
            else:
                settings["error_model"] = [settings["error_model"]]
        context.default_map = settings
    return path


Text = str | None
Texts = list[str] | None
Whole = int | None
Number = float | None

_FILES = "Tables, workbooks, NetCDF, Zarr, or agencies' formats."
Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help=_FILES)]
RecentFiles = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[RECENT_FILE...]", help="Forcing and observations since the run."),
]
RunDir = Annotated[Path, typer.Argument(metavar="RUN_DIR", help="The folder of an earlier run.")]
Out = Annotated[Path, _flag("--out", "DIR", "The folder to write.")]
Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="Take flags from a TOML file, such as a run's settings.toml.",
        is_eager=True,
        callback=_take_defaults,
    ),
]

Model = Annotated[
    Text,
    _flag("--model", "NAME", "gr4j, cemaneige-gr4j or gr2m. Without one, the files hold sisters."),
]
_ERROR_MODELS = (
    "quantile (the paper's, and the default), blend (best at a gauged river), forecast (the "
    "default for ensemble forecasts) or regional (for ungauged rivers and grids). Also linear, "
    "linear-boosting, network, forest, boosting, meta-gaussian, knn."
)
ErrorModel = Annotated[Text, _flag("--error-model", "NAME", _ERROR_MODELS)]
ErrorModels = Annotated[
    Texts, _flag("--error-model", "NAME,...", "Those to compare (quantile,linear,forest,blend).")
]
Update = Annotated[Whole, _flag("--update", "K", "Use observations up to K steps before.")]
Observed = Annotated[
    list[Path] | None, _flag("--observed", "FILE", "A file of observations. Repeatable.")
]
Weather = Annotated[
    Path | None, _flag("--weather", "FILE", "Ensemble weather. Without it, other years' is used.")
]
Horizon = Annotated[Whole, _flag("--horizon", "STEPS", "How many steps ahead to forecast.")]

Calibrate = Annotated[Text, _flag("--calibrate", "A:B", "Calibrates the model.", _PERIODS)]
Train = Annotated[Text, _flag("--train", "A:B", "The errors are learnt on it.", _PERIODS)]
Predict = Annotated[Text, _flag("--predict", "A:B", "Gets bands.", _PERIODS)]

Sisters = Annotated[Whole, _flag("--sisters", "N", "How many to draw (1000).", _SISTERS)]
Method = Annotated[
    Text, _flag("--method", "NAME", "posterior (default), perturb or random.", _SISTERS)
]
Bounds = Annotated[
    Texts,
    _flag("--bounds", "x1=10:2000", "A parameter's bounds, or its value. Repeatable.", _SISTERS),
]
Warmup = Annotated[Whole, _flag("--warmup", "STEPS", "The model's warm-up (a year).", _SISTERS)]

Levels = Annotated[
    Text, _flag("--levels", "0.8,0.95", "Which bands (0.8,0.9,0.95,0.975,0.99).", _BANDS)
]
Variant = Annotated[
    Text, _flag("--variant", "V", "1, 2, 3 or mean (the error model's own).", _BANDS)
]
Transform = Annotated[
    Text, _flag("--transform", "NAME", "none, sqrt, log or box-cox[:POWER].", _BANDS)
]
Predictors = Annotated[
    Text, _flag("--predictors", "lag1,season", "In place of the error model's own.", _BANDS)
]
Attributes = Annotated[
    Text,
    _flag(
        "--attributes", "area,elevation", "What regional knows of a place (all), or none.", _BANDS
    ),
]
Floor = Annotated[
    Text, _flag("--floor", "VALUE", "The least quantile: a number, none or auto.", _BANDS)
]
WaterYear = Annotated[
    Whole, _flag("--water-year-start", "MONTH", "Starts held-out years (10).", _BANDS)
]
Seed = Annotated[int, _flag("--seed", "N", "The seed of all random draws (0).", _BANDS)]

Column = Annotated[
    Texts, _flag("--column", "observed=Qmm", "A column's role; sister=GLOB. Repeatable.", _READING)
]
Units = Annotated[
    Texts, _flag("--units", "observed=m3/s", "A variable's units. Repeatable.", _READING)
]
Area = Annotated[
    Number, _flag("--area", "KM2", "The catchment's area, to convert discharge.", _READING)
]
Latitude = Annotated[
    Number, _flag("--latitude", "DEG", "For evaporation from temperature.", _READING)
]
Repair = Annotated[
    bool, _switch("--repair", "Fill short gaps and implausible values in the forcing.", _READING)
]
Step = Annotated[Text, _flag("--step", "daily|monthly", "Aggregate a finer record.", _READING)]
Along = Annotated[
    Text, _flag("--along", "DIM", "Files or columns are each a station, sister or time.", _READING)
]
Stations = Annotated[
    Path | None,
    _flag("--stations", "TABLE", "Each station's area, attributes and periods.", _READING),
]
Stamp = Annotated[
    Text, _flag("--stamp", "start|end", "Which end of its step a time stamp marks.", _READING)
]
DateFormat = Annotated[Text, _flag("--date-format", "FORMAT", "Such as %d/%m/%Y.", _READING)]
Missing = Annotated[
    Texts, _flag("--missing", "VALUE", "A code for missing data. Repeatable.", _READING)
]
Decimal = Annotated[
    Text, _flag("--decimal", ".|,", "The decimal mark, where it is ambiguous.", _READING)
]
Sheet = Annotated[Text, _flag("--sheet", "NAME", "The sheet of a workbook.", _READING)]

Threshold = Annotated[
    list[float] | None,
    _flag("--threshold", "VALUE", "Give the chance of passing it. Repeatable.", _OUTPUT),
]
Traces = Annotated[
    Whole, _flag("--traces", "N", "Write N equally likely series, for volumes and peaks.", _OUTPUT)
]
Format = Annotated[
    Texts, _flag("--format", "NAME", "netcdf (default), zarr, csv or pi-xml. Repeatable.", _OUTPUT)
]
Cubes = Annotated[
    bool, _switch("--cubes", "Also write each sister's quantiles. They are large.", _OUTPUT)
]
NoReport = Annotated[bool, _switch("--no-report", "Do not write report.html.", _OUTPUT)]
Overwrite = Annotated[bool, _switch("--overwrite", "Replace a run that is in the folder.", _OUTPUT)]

Workers = Annotated[
    Whole, _flag("--workers", "N", "Start a local cluster of N processes.", _CLUSTER)
]
Scheduler = Annotated[
    Text, _flag("--scheduler", "ADDRESS", "Join a running Dask cluster.", _CLUSTER)
]
WaitForWorkers = Annotated[
    Number,
    _flag("--wait-for-workers", "SECONDS", "Give up after so long without one (60).", _CLUSTER),
]
Resume = Annotated[
    bool, _switch("--resume", "Do only what an interrupted run left undone.", _CLUSTER)
]


def _pairs(texts: Iterable[str] | None, flag: str, example: str) -> dict[str, list[str]]:
    """``a=1`` and ``a=1,b=2`` as a mapping. A comma splits only before another name."""
    pairs: dict[str, list[str]] = {}
    for text in texts or ():
        for pair in re.split(r",\s*(?=\w+=)", text):
            name, equals, value = pair.partition("=")
            if not equals or not name.strip():
                raise InputError(f"{flag} {text!r} is not understood; write it like {example}")
            pairs.setdefault(name.strip(), []).append(value.strip())
    return pairs


def _numbers(text: str, separator: str, flag: str, example: str) -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(f"{flag} {text!r} is not understood; write it like {example}") from None


def _given(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value not in (None, (), [], {})}


def reading_keywords(flags: Flags) -> dict[str, Any]:
    """The keywords of `read` among a command's flags."""
    plain = ("area", "latitude", "along", "stamp", "date_format", "decimal", "sheet")
    units = _pairs(flags.get("units"), "--units", "observed=m3/s")
    return _given(
        {
            **{name: flags.get(name) for name in plain},
            "columns": _pairs(flags.get("column"), "--column", "observed=Qmm"),
            "units": {name: values[-1] for name, values in units.items()},
            "repair": flags.get("repair") or None,
            "missing": list(flags.get("missing") or ()),
            "observed": [str(path) for path in flags.get("observed") or ()],
            "stations": flags.get("stations") and str(flags["stations"]),
        }
    )


def method_keywords(flags: Flags) -> dict[str, Any]:
    """The keywords of `sample_parameters` and `fit` among a command's flags."""
    plain = ("method", "warmup", "variant", "transform", "update", "water_year_start")
    keywords: dict[str, Any] = {name: flags.get(name) for name in plain}
    keywords |= {"n_sisters": flags.get("sisters"), "bounds": {}}
    for name, values in _pairs(flags.get("bounds"), "--bounds", "x1=10:2000").items():
        ends = _numbers(values[-1], ":", "--bounds", "x1=10:2000, or x2=0 to fix it")
        keywords["bounds"][name] = ends[0] if len(ends) == 1 else tuple(ends)
    if flags.get("levels") is not None:
        keywords["levels"] = _numbers(flags["levels"], ",", "--levels", "0.8,0.95")
    if flags.get("predictors") is not None:
        keywords["predictors"] = [name.strip() for name in flags["predictors"].split(",")]
    keywords = _given(keywords)
    if flags.get("attributes") is not None:
        names = [name.strip() for name in flags["attributes"].split(",")]
        keywords["attributes"] = [] if names in (["none"], [""]) else names
    floor = (flags.get("floor") or "auto").lower()
    if floor != "auto":
        example = "0, none or auto"
        keywords["floor"] = (
            None if floor == "none" else _numbers(floor, "\0", "--floor", example)[0]
        )
    return keywords

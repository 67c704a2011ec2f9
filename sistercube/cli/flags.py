"""The flags that commands share, and the way from their text to keywords."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from sistercube.errors import InputError

#: A command's arguments by name, and under "words" the command line itself.
Flags = Mapping[str, Any]


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def _switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


Text = str | None
Texts = list[str] | None
Whole = int | None
Number = float | None

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Tables, workbooks, NetCDF or Zarr.")
]
RunDir = Annotated[Path, typer.Argument(metavar="RUN_DIR", help="The folder of an earlier run.")]
Out = Annotated[Path, _flag("--out", "DIR", "The folder to write.")]

Model = Annotated[
    Text,
    _flag("--model", "NAME", "gr4j, cemaneige-gr4j or gr2m. Without one, the files hold sisters."),
]
Calibrate = Annotated[Text, _flag("--calibrate", "A:B", "The period that calibrates the model.")]
Train = Annotated[Text, _flag("--train", "A:B", "The period on which the errors are learnt.")]
Predict = Annotated[Text, _flag("--predict", "A:B", "The period that gets bands.")]
Sisters = Annotated[Whole, _flag("--sisters", "N", "How many sisters to draw (1000).")]
Method = Annotated[Text, _flag("--method", "NAME", "posterior (default), perturb or random.")]
Bounds = Annotated[
    Texts, _flag("--bounds", "x1=10:2000", "A parameter's bounds, or its fixed value. Repeatable.")
]
Warmup = Annotated[Whole, _flag("--warmup", "STEPS", "The model's warm-up (a year).")]
Step = Annotated[Text, _flag("--step", "monthly", "Aggregate the input to months.")]
Seed = Annotated[int, _flag("--seed", "N", "The seed of all random draws (0).")]

_ERROR_MODELS = "quantile (default), linear, blend, forest, boosting, meta-gaussian or knn"
ErrorModel = Annotated[
    Text, _flag("--error-model", "NAME", f"{_ERROR_MODELS}. On real rivers blend is the best.")
]
ErrorModels = Annotated[
    Texts, _flag("--error-model", "NAME,...", "Those to compare (quantile,linear,forest,blend).")
]
Variant = Annotated[Text, _flag("--variant", "V", "1, 2, 3 or mean (the error model's own).")]
Levels = Annotated[Text, _flag("--levels", "0.8,0.95", "The bands (0.8,0.9,0.95,0.975,0.99).")]
Transform = Annotated[Text, _flag("--transform", "NAME", "none, sqrt, log or box-cox[:POWER].")]
Predictors = Annotated[
    Text, _flag("--predictors", "lag1,season", "Predictors in place of the error model's own.")
]
Floor = Annotated[Text, _flag("--floor", "VALUE", "The least quantile: a number, none or auto.")]
Update = Annotated[Whole, _flag("--update", "K", "Use observations up to K steps before.")]
WaterYear = Annotated[Whole, _flag("--water-year-start", "MONTH", "Starts held-out years (10).")]

Column = Annotated[
    Texts, _flag("--column", "observed=Qmm", "Which column has a role; sister=GLOB. Repeatable.")
]
Units = Annotated[Texts, _flag("--units", "observed=m3/s", "A variable's units. Repeatable.")]
Area = Annotated[Number, _flag("--area", "KM2", "The catchment's area, to convert discharge.")]
Latitude = Annotated[Number, _flag("--latitude", "DEG", "For evaporation from temperature.")]
Along = Annotated[Text, _flag("--along", "DIM", "Stack files along station, sister or time.")]
Stations = Annotated[
    Path | None, _flag("--stations", "TABLE", "Each station's area, latitude and periods.")
]
Stamp = Annotated[Text, _flag("--stamp", "start|end", "Which end of its step a time stamp marks.")]
Observed = Annotated[
    list[Path] | None, _flag("--observed", "FILE", "A file of observations. Repeatable.")
]
DateFormat = Annotated[Text, _flag("--date-format", "FORMAT", "Such as %d/%m/%Y.")]
Missing = Annotated[Texts, _flag("--missing", "VALUE", "A code for missing data. Repeatable.")]
Decimal = Annotated[Text, _flag("--decimal", ".|,", "The decimal mark, where it is ambiguous.")]
Sheet = Annotated[Text, _flag("--sheet", "NAME", "The sheet of a workbook.")]

Cubes = Annotated[bool, _switch("--cubes", "Also write each sister's quantiles. They are large.")]
NoReport = Annotated[bool, _switch("--no-report", "Do not write report.html.")]
Workers = Annotated[Whole, _flag("--workers", "N", "Start a local cluster of N processes.")]
Scheduler = Annotated[Text, _flag("--scheduler", "ADDRESS", "Join a running Dask cluster.")]
Resume = Annotated[bool, _switch("--resume", "Do only what an interrupted run left undone.")]
Overwrite = Annotated[bool, _switch("--overwrite", "Replace a run that is in the folder.")]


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
    floor = (flags.get("floor") or "auto").lower()
    if floor != "auto":
        example = "0, none or auto"
        keywords["floor"] = (
            None if floor == "none" else _numbers(floor, "\0", "--floor", example)[0]
        )
    return keywords

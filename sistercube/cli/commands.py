"""Each command's flags and help. The work is in `actions`, which is slow to import."""

import gc
from collections.abc import Callable
from functools import cache
from importlib import import_module
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from sistercube.cli import flags as f
from sistercube.cli.forking import prepare_workers


class GroupedHelp(TyperCommand):
    """A command whose --help lists the usual flags first, and the rest under headings."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [p for p in self.get_params(ctx) if p.param_type_name == "argument"]
        return ["[OPTIONS]", *(str(argument.metavar) for argument in arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows: dict[str | None, list[tuple[str, str]]] = {"Arguments": []}
        rows |= {heading: [] for heading in f.HEADINGS}
        parameters = sorted(self.get_params(ctx), key=lambda p: p.name in ("config", "help"))
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                rows["Arguments"].append(
                    (str(parameter.metavar), getattr(parameter, "help", None) or "")
                )
            elif (row := parameter.get_help_record(ctx)) is not None:
                rows[getattr(parameter, "rich_help_panel", None)].append(row)
        for heading, own in rows.items():
            if own:
                with formatter.section(heading or "Options"):
                    formatter.write_dl(own)


def _reading(
    column: f.Column = None,
    units: f.Units = None,
    area: f.Area = None,
    latitude: f.Latitude = None,
    repair: f.Repair = False,
    along: f.Along = None,
    stations: f.Stations = None,
    stamp: f.Stamp = None,
    observed: f.Observed = None,
    date_format: f.DateFormat = None,
    missing: f.Missing = None,
    decimal: f.Decimal = None,
    sheet: f.Sheet = None,
) -> None: ...


def _method(
    model: f.Model = None,
    calibrate: f.Calibrate = None,
    train: f.Train = None,
    predict: f.Predict = None,
    sisters: f.Sisters = None,
    method: f.Method = None,
    bounds: f.Bounds = None,
    warmup: f.Warmup = None,
    step: f.Step = None,
    seed: f.Seed = 0,
    variant: f.Variant = None,
    levels: f.Levels = None,
    transform: f.Transform = None,
    predictors: f.Predictors = None,
    attributes: f.Attributes = None,
    floor: f.Floor = None,
    update: f.Update = None,
    water_year_start: f.WaterYear = None,
) -> None: ...


def _cluster(
    workers: f.Workers = None,
    scheduler: f.Scheduler = None,
    wait_for_workers: f.WaitForWorkers = None,
) -> None: ...


def _writing(
    threshold: f.Threshold = None,
    traces: f.Traces = None,
    format: f.Format = None,
    cubes: f.Cubes = False,
    no_report: f.NoReport = False,
    resume: f.Resume = False,
    overwrite: f.Overwrite = False,
) -> None: ...


@cache
def _import_actions() -> Any:
    """Import the package with the garbage collector off: all that it makes is there to stay."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module("sistercube.cli.actions")
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


def _command(*groups: Callable[..., None]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of each group too, and let it call the action of its name."""

    def build(declared: Callable[..., None]) -> Callable[..., None]:
        def command(context: typer.Context, **flags: Any) -> None:
            if flags.get("workers"):
                prepare_workers()
            actions = _import_actions()

            status = getattr(actions, f"do_{declared.__name__}")(flags | {"words": context.obj})
            raise typer.Exit(status)

        parameters = [next(iter(signature(command).parameters.values()))]
        for function in (declared, *groups):
            parameters += signature(function).parameters.values()
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        command.__name__, command.__doc__ = declared.__name__, declared.__doc__
        return command

    return build


@_command()
def demo(
    out: f.Out = Path("sistercube-demo"),
    no_report: f.NoReport = False,
    overwrite: f.Overwrite = False,
) -> None:
    """Run the whole job on a synthetic river. Needs no file."""


@_command(_method, _reading, _cluster, _writing)
def run(
    files: f.Files, out: f.Out, error_model: f.ErrorModel = None, config: f.Config = None
) -> None:
    """From a record to scored bands.

    With --model, the files hold forcing and observations. Without, they hold observations and
    sisters. Periods that are left out share the observed years evenly.

    \b
      sistercube run river.csv --model gr4j --error-model blend --out out
      sistercube run simulations.csv --observed gauge.csv --out out
    """


@_command(_method, _reading, _cluster)
def compare(
    files: f.Files,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write comparison.nc here.")
    ] = None,
    error_model: f.ErrorModels = None,
    config: f.Config = None,
    overwrite: f.Overwrite = False,
) -> None:
    """Find which error model suits a record.

    They are ranked on held-out years of the train period. The predict period is not looked at.
    """


@_command(_reading, _cluster, _writing)
def predict(
    run_dir: f.RunDir,
    files: f.Files,
    out: f.Out,
    predict: f.Predict = None,
    horizon: f.Horizon = None,
) -> None:
    """Apply a saved run to new input.

    Input that continues the saved record gives the numbers of one unbroken run. The new folder is
    a run's folder too, and can be continued in its turn.
    """


@_command(_reading, _writing)
def forecast(
    run_dir: f.RunDir,
    out: f.Out,
    files: f.RecentFiles = None,
    weather: f.Weather = None,
    horizon: f.Horizon = None,
) -> None:
    """Forecast the coming days or season from a run of a model.

    Each sister starts from its state at the end of the record, which recent files bring up to date.
    The bands are calibrated on hindcasts over that record.
    """


@_command(_reading)
def score(
    prediction: Annotated[
        Path, typer.Argument(metavar="PREDICTION", help="A prediction.nc, or a run's folder.")
    ],
    files: f.Files,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write scores.nc and scores.csv here.")
    ] = None,
    overwrite: f.Overwrite = False,
) -> None:
    """Score a prediction once observations have arrived."""


@_command(_reading)
def inspect(files: f.Files) -> None:
    """Show how files are understood."""


@_command()
def report(run_dir: f.RunDir) -> None:
    """Write a run's report.html again."""


ALL = (demo, run, compare, predict, forecast, score, inspect, report)

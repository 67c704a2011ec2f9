"""`sistercube reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

_EXPERIMENTS = "toy1, toy2, toy3, toy4, short or noninformative. By default, all."
_REPETITIONS = "In place of 50 for the toy experiments and 500 for the short ones."


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    experiments: Annotated[
        list[str] | None, typer.Argument(metavar="[EXPERIMENT...]", help=_EXPERIMENTS)
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A first look: few repetitions and no verdict.")
    ] = False,
    repetitions: Annotated[int | None, typer.Option(metavar="N", help=_REPETITIONS)] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For all random draws.")] = 0,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that are there already.")
    ] = False,
) -> None:
    """Reproduce the paper's tables and figures, and compare with the published values.

    It takes minutes, and exits with 1 if a value misses its tolerance.
    """
    from rich.console import Console
    from rich.progress import Progress, TaskID, TimeElapsedColumn

    from sistercube import paper

    console, tasks = Console(stderr=True), dict[str, TaskID]()
    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as bars:

        def show(name: str, share: float) -> None:
            if not tasks:
                console.print("Running the experiments. The first run also compiles the kernels.")
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=1, start=False)
            if share > 0:
                bars.start_task(tasks[name])
            bars.update(tasks[name], completed=share)
            if share == 1 and bars.disable:
                console.print(f"{name} is done")

        verdict = paper.reproduce(
            experiments,
            out,
            quick=quick,
            repetitions=repetitions,
            seed=seed,
            overwrite=overwrite,
            progress=show,
        )
    typer.echo(f"Scores, tables and figures are in {out}")
    if verdict is None:
        typer.echo("This was a first look: open a table_*.md. Leave out --quick for the verdict.")
        return
    for misses in (verdict.values.query("outcome == 'misses'"), verdict.rankings.query("~holds")):
        if len(misses):
            typer.echo(misses.to_string(index=False))
    typer.echo(verdict)
    if not verdict.passed:
        raise typer.Exit(1)

"""The command line: parse, call, print. Heavy imports wait until a command runs."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from sistercube._version import __version__
from sistercube.cli import commands
from sistercube.cli.reproduce import reproduce
from sistercube.errors import InputError, SistercubeWarning

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (*commands.ALL, reproduce):
    app.command(cls=commands.GroupedHelp)(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"sistercube {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Uncertainty bands for hydrological predictions. Start with: sistercube demo

    Exit status: 0 done, 2 bad input or usage, 3 done but some stations failed, 1 anything else.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for output in (sys.stdout, sys.stderr):
        if hasattr(output, "reconfigure"):  # A console without m³ must not stop a run.
            output.reconfigure(errors="replace")
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, SistercubeWarning):
                print(f"warning: {message}", file=sys.stderr)
            else:
                show_other(message, category, *place)

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("default", SistercubeWarning)
        try:
            app(arguments, prog_name="sistercube", obj=arguments)
        except InputError as error:
            return _fail(error, 2)
        except OSError as error:
            return _fail(error, 1)
        except RuntimeError as error:
            if not str(error).startswith("NetCDF:"):
                raise
            return _fail(f"a NetCDF file is damaged ({error}); restore it from a copy", 2)
        except SystemExit as done:
            interrupted = done.code == 130
            return _fail("interrupted", 1) if interrupted else int(done.code or 0)
    return 0


def _fail(reason: Any, status: int) -> int:
    sys.stdout.flush()  # In one log with the results, the error must come last and start its line.
    print(f"error: {reason}", file=sys.stderr)
    return status

"""Progress on standard error: a live bar in a terminal or notebook, and plain lines in a log."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Progress(Protocol):
    """Told of each stage as it starts, and of a counted stage as it advances."""

    def __call__(self, stage: str, done: int = 0, total: int | None = None) -> None: ...


def silent(stage: str, done: int = 0, total: int | None = None) -> None:
    """Show nothing."""


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """A `Progress` that draws with Rich."""
    from rich import progress as rich
    from rich.console import Console

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    live = console.is_terminal or console.is_jupyter
    bar = rich.Progress(
        rich.SpinnerColumn(finished_text="✓"),
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TextColumn("{task.fields[count]}"),
        rich.TimeElapsedColumn(),
        console=console,
        disable=not live,
    )
    logged: set[tuple[str, int]] = set()

    def finish_stage() -> None:
        for task in bar.tasks[-1:]:
            bar.update(task.id, total=task.total or 1, completed=task.total or 1)

    def show(stage: str, done: int = 0, total: int | None = None) -> None:
        count = f"{done}/{total}" if total else ""
        if not bar.tasks or bar.tasks[-1].description != stage:
            finish_stage()
            bar.add_task(stage, total=total, count=count)
        bar.update(bar.tasks[-1].id, completed=done, count=count)
        tenth = (stage, 10 * done // total if total else 0)
        if not live and tenth not in logged:
            logged.add(tenth)
            console.print(f"{stage} {count or '...'}")

    if live:
        bar.start()
    try:
        yield show
        finish_stage()
    finally:
        if live:
            bar.stop()

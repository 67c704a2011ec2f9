"""`reproduce`: run the experiments, and write their scores, tables and figures."""

import os
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from dask.callbacks import Callback

from sistercube.cube.checks import whole_number
from sistercube.cube.names import listing
from sistercube.cube.seeds import checked_seed
from sistercube.errors import InputError
from sistercube.paper.experiments import EXPERIMENTS, Setup, experiment, setup_of
from sistercube.paper.verdict import Verdict, compare
from sistercube.storage.files import whole_file
from sistercube.storage.netcdf import save

# The share of an experiment's progress that is left for its tables and figures.
_WRITING = 0.05
_QUICK_DIVISOR = 25
_CROWD = "toy4"


def reproduce(
    experiments: Iterable[str] | str | None,
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    repetitions: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: Callable[[str, float], None] | None = None,
) -> Verdict | None:
    """Reproduce the paper's tables and figures. All six experiments take minutes.

    Each experiment writes its own files once it is done: its scores (``toy1.nc``), its table
    (``table_4.csv`` and ``table_4.md``) and its figures (``figure_2.png``).

    Parameters
    ----------
    experiments
        Names as in `experiment`, or None for all.
    out
        The folder to write to. It is made if need be.
    quick
        A first look: a twenty-fifth of the repetitions, and no verdict.
    repetitions
        In place of 50 for the toy experiments and 500 for the short ones.
    seed
        As in `experiment`.
    overwrite
        Replace files that are there already. Otherwise they stop it before it starts.
    progress
        Called with an experiment's name and the share of it that is done.

    Returns
    -------
    Verdict or None
        None if ``quick``.

    Examples
    --------
    >>> import os, tempfile, sistercube as sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sc.paper.reproduce("noninformative", folder, quick=True, repetitions=2)
    ...     sorted(os.listdir(folder))
    ['noninformative.nc', 'table_D2.csv', 'table_D2.md']
    """
    given = [experiments] if isinstance(experiments, str) else list(experiments or EXPERIMENTS)
    counts = {name: _repetitions(setup_of(name), repetitions, quick) for name in given}
    folder, seed = Path(out), checked_seed(seed)
    _prepare(folder, counts, overwrite)
    tell = progress or (lambda name, share: None)
    for name in counts:
        tell(name, 0.0)
    results = []
    for name, count in counts.items():
        with _Progress(partial(tell, name)):
            results.append(experiment(name, repetitions=count, seed=seed))
        _write(folder, results[-1], judged=not quick)
        tell(name, 1.0)
    return None if quick else compare(*results)


def _repetitions(setup: Setup, given: int | None, quick: bool) -> int:
    if given is None:
        return setup.repetitions // (_QUICK_DIVISOR if quick else 1)
    whole_number(given, "repetitions= (--repetitions)", 2)
    return given


def _files(folder: Path, name: str) -> dict[str, Path]:
    """The files of one experiment. Its figures are under their numbers."""
    from sistercube.paper.figures import FIGURES

    table = f"table_{setup_of(name).table.replace('.', '')}"
    files = {"scores": f"{name}.nc", "csv": f"{table}.csv", "markdown": f"{table}.md"}
    files |= {"crowd": f"{name}_crowd.nc"} if name == _CROWD else {}
    files |= {number: f"figure_{number.replace('.', '')}.png" for number in FIGURES[name]}
    return {key: folder / file for key, file in files.items()}


def _prepare(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Find out now, not after minutes, whether the files can be written."""
    try:
        present = [p.name for name in names for p in _files(folder, name).values() if p.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder} is not a folder that can be written ({error.strerror}); choose another "
            "(--out)"
        ) from None
    if present and not overwrite:
        raise InputError(
            f"{folder} already holds {listing(present, 3)}; choose another folder (--out), or "
            "replace them with overwrite=True (--overwrite)"
        )


def _write(folder: Path, scores: xr.Dataset, judged: bool) -> None:
    from sistercube.paper.figures import FIGURES, Material
    from sistercube.paper.tables import markdown

    name = scores.attrs["experiment"]
    files, verdict, material = _files(folder, name), compare(scores), Material(scores)
    save(scores, files["scores"])
    crowd = None
    if name == _CROWD:
        crowd = material.crowd
        save(crowd.assign_attrs(scores.attrs, title="the mean against each sister"), files["crowd"])
    with whole_file(files["csv"]) as path:
        values = verdict.values if judged else verdict.values.drop(columns=["distance", "outcome"])
        values.to_csv(path, index=False, float_format="%.6g")
    with whole_file(files["markdown"]) as path:
        path.write_text(markdown(scores, verdict, crowd, judged), encoding="utf-8")
    for number, draw in FIGURES[name].items():
        with whole_file(files[number]) as path:
            draw(material).savefig(path, format="png", dpi=130)


class _Progress(Callback):
    """Tells the share of Dask's tasks that is done. A cluster does not call it."""

    def __init__(self, tell: Callable[[float], None]) -> None:
        super().__init__()
        self._tell = tell

    def _posttask(self, key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
        self._tell((1 - _WRITING) * done / (done + left))

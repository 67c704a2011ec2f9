"""Many station files that workers parse, so that this process neither parses nor holds them.

The workers send back each file's record without its values. Such a record can read its file again,
which it does in the tasks of the Dask arrays that `stations` stacks from them.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.errors import InputError, collecting_warnings, warn
from sistercube.readers.one_file import read_file
from sistercube.readers.options import Options
from sistercube.readers.record import Record

#: Runs a function on each item, on any worker, and gives the results in order.
Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]
_FILES_TO_A_TASK = 25


def describe_files(paths: list[Path], options: Options, map: Map) -> Iterator[Record | InputError]:
    """Each file's record with NaN for its values, or else its fault."""
    whole = [path.absolute() for path in paths]
    groups = [whole[at : at + _FILES_TO_A_TASK] for at in range(0, len(whole), _FILES_TO_A_TASK)]
    outcomes = (one for group in map(partial(_describe, options), groups) for one in group)
    for path, (record, forms, messages) in zip(whole, outcomes, strict=True):
        for message in messages:
            warn(message)
        if isinstance(record, str):
            yield InputError(record)
            continue
        for name, (dims, shape, attrs) in forms.items():
            blank = np.broadcast_to(np.nan, shape)  # It takes no memory.
            record.variables[name] = xr.Variable(dims, blank, attrs, fastpath=True)
        record.read_again = partial(_read_again, path, options)
        yield record


def _describe(options: Options, paths: list[Path]) -> list[tuple[Record | str, dict, list[str]]]:
    outcomes: list[tuple[Record | str, dict, list[str]]] = []
    for path in paths:
        with collecting_warnings() as messages:
            try:
                record = read_file(path, options)
            except InputError as error:
                outcomes.append((str(error), {}, messages))
                continue
        forms = {name: (v.dims, v.shape, v.attrs) for name, v in record.variables.items()}
        outcomes.append((replace(record, variables={}), forms, messages))
    return outcomes


def _read_again(path: Path, options: Options) -> Record:
    with collecting_warnings():  # They were given when the file was described.
        record = read_file(path, options)
        for variable in record.variables.values():
            variable.load(scheduler="synchronous")
    return record

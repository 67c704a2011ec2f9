"""Have Dask read lazy input a second time, where it would hold all of it between two uses."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.core import flatten
from dask.graph_manipulation import checkpoint
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef


def reread(array: da.Array, after: Sequence[da.Array]) -> da.Array:
    """The same values, from a copy of their tasks that starts only ``after`` some others.

    Dask's own `bind` leaves slices of an array reading from the original tasks.
    """
    blocks = list(flatten(array.__dask_keys__()))
    graph = dict(da.optimize(array.dask, blocks))
    if not all(isinstance(node, Task | Alias | DataNode) for node in graph.values()):
        return array  # It is held by a cluster's workers anyway, or the optimiser is turned off.
    name = f"reread-{uuid.uuid4().hex}"
    gate: Any = checkpoint(*after)  # By Dask's annotations, a Delayed is no collection.
    keys: dict[Any, Any] = {key: (f"part-of-{name}", number) for number, key in enumerate(graph)}
    copy: dict[Any, Any] = {}
    for key, node in graph.items():
        copy[keys[key]] = node.substitute(keys, key=keys[key])
        is_first = all(isinstance(graph.get(needed), DataNode) for needed in node.dependencies)
        if isinstance(node, Task) and is_first:
            copy[keys[key]] = Task(keys[key], _first, copy[keys[key]], TaskRef(gate.key))
    copy |= {(name, *block[1:]): Alias((name, *block[1:]), keys[block]) for block in blocks}
    layers = HighLevelGraph.from_collections(name, copy, dependencies=[gate])
    return da.Array(layers, name, array.chunks, meta=array)


def _first(value: Any, awaited: None) -> Any:
    return value

"""Run a function of plain arrays on every independent problem of a cube."""

import logging
import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, HELD_BYTES, Chunks, limit_problems, pieces
from sistercube.cube.execution import compute, inside_task
from sistercube.cube.names import METHOD_DIMS, SISTER, STATUS_ATTRS, describe, is_lazy
from sistercube.errors import InputError, Status

#: The dimension of outputs that hold one entry for each chunk of sisters, to be reduced.
PARTIAL = "sister_chunk"
_NOT_INHERITED = (*METHOD_DIMS, "status", "message", "fingerprint", "warmup", "calibrated")
_MOST_PER_TASK = 4096
_MESSAGE_ATTRS = describe("why the problem failed")

logger = logging.getLogger("sistercube")


@dataclass(frozen=True)
class Output:
    """One result of a problem: the sizes of its dimensions, its type, and its value on failure.

    ``fill`` defaults to NaN for floats, None for objects and zero for the rest. A ``partial``
    output is computed for each chunk of sisters and gains the leading dimension `PARTIAL`.
    """

    sizes: Mapping[str, int] = field(default_factory=dict)
    dtype: Any = "float64"
    fill: Any = None
    partial: bool = False

    def blank(self, shape: tuple[int, ...]) -> np.ndarray:
        """An array that holds the value for failure."""
        default = {"f": np.nan, "O": None}.get(np.dtype(self.dtype).kind, 0)
        return np.full(shape, default if self.fill is None else self.fill, dtype=self.dtype)


class Fields:
    """Inputs that reach a problem's function as one object: ``Fields(Pair, bands=…, observed=…)``.

    ``kind`` is a dataclass whose fields hold that problem's plain arrays and numbers. A field's
    input is a DataArray, a mapping of inputs, other `Fields`, or None.
    """

    def __init__(self, kind: Callable[..., Any], /, **inputs: "Input") -> None:
        self.kind, self.inputs = kind, inputs


Input = xr.DataArray | Mapping[str, Any] | Fields | None


@dataclass(frozen=True)
class _Packing:
    """How one problem's flat list of arrays is put back into the form of the inputs."""

    kind: Callable[..., Any]
    places: Mapping[str, "int | _Packing | None"]

    @classmethod
    def of(cls, inputs: Mapping[str, Input] | Fields, arrays: list[xr.DataArray]) -> "_Packing":
        """The packing of these inputs, whose arrays are appended to ``arrays``."""
        kind, named = (inputs.kind, inputs.inputs) if isinstance(inputs, Fields) else (dict, inputs)
        places: dict[str, int | _Packing | None] = {}
        for name, given in named.items():
            if isinstance(given, xr.DataArray):
                places[name] = len(arrays)
                arrays.append(given)
            else:
                places[name] = None if given is None else cls.of(given, arrays)
        return cls(kind, places)

    def pack(self, values: Sequence[Any]) -> Any:
        return self.kind(
            **{
                name: values[at] if isinstance(at, int) else at and at.pack(values)
                for name, at in self.places.items()
            }
        )


@dataclass(frozen=True)
class _Block:
    """The task for one block of problems. Its arrays have the problem dimensions last."""

    function: Callable[..., Mapping[str, Any]]
    packing: _Packing
    input_dims: tuple[tuple[str, ...], ...]
    outputs: Mapping[str, Output]
    problems: tuple[str, ...]
    strict: bool

    def __call__(self, *blocks: Any) -> dict[str, np.ndarray]:
        arrays = [_unwrapped(block) for block in blocks]
        sizes = {
            dim: size
            for dims, array in zip(self.input_dims, arrays, strict=True)
            for dim, size in zip(dims, np.shape(array), strict=True)
        }
        shape = tuple(sizes[dim] for dim in self.problems)
        shapes = {
            name: tuple(sizes.get(d, n) if d == SISTER else n for d, n in output.sizes.items())
            for name, output in self.outputs.items()
        }
        own = [
            [self.problems.index(d) for d in dims if d in self.problems] for dims in self.input_dims
        ]
        results: dict[str, np.ndarray] = {}
        for index in np.ndindex(shape):
            values = [
                np.asarray(array)[(..., *(index[axis] for axis in axes))]
                for array, axes in zip(arrays, own, strict=True)
            ]
            for name, value in self._solve(values).items():
                output, whole = self.outputs[name], (*shape, *shapes[name])
                if _is_whole(value, whole, output):
                    results[name] = value.reshape(whole)
                    continue
                if name not in results:
                    results[name] = output.blank(whole)
                results[name][index] = value
        return {
            name: self._arranged(
                name, results[name] if name in results else o.blank((*shape, *shapes[name]))
            )
            for name, o in self.outputs.items()
        }

    def _solve(self, values: Sequence[np.ndarray]) -> Mapping[str, Any]:
        problem = self.packing.pack([value if value.ndim else value[()] for value in values])
        try:
            return self.function(**problem) if isinstance(problem, dict) else self.function(problem)
        except Exception as error:
            if self.strict or isinstance(error, MemoryError):
                raise
            if isinstance(error, InputError):
                status, message = error.status, str(error)
            else:
                logger.exception("a problem failed and gets the status 'failed'")
                status, message = Status.FAILED, f"unexpected {error!r}"
            return {"status": status} | ({"message": message} if "message" in self.outputs else {})

    def _arranged(self, name: str, result: np.ndarray) -> np.ndarray:
        count = len(self.problems)
        result = np.moveaxis(result, range(count), range(-count, 0))
        return result[None] if self.outputs[name].partial else result


def _is_whole(value: Any, shape: tuple[int, ...], output: Output) -> bool:
    """Whether a lone problem's large result can serve as the block's without being copied."""
    fits = isinstance(value, np.ndarray) and value.size == math.prod(shape) > 2**16
    return fits and value.dtype == output.dtype and value.flags.owndata


def _unwrapped(block: Any) -> Any:
    """Dask nests an input in a list for each of its own dimensions; joining those would copy it."""
    while isinstance(block, list):
        (block,) = block
    return block


def map_problems(
    function: Callable[..., Mapping[str, Any]],
    inputs: Mapping[str, Input] | Fields,
    outputs: Mapping[str, Output],
    *,
    problems: Sequence[str],
    split_sisters: bool = False,
    explain: bool = False,
    lazy: bool = False,
    problems_per_task: int | None = None,
    coords: Mapping[Hashable, Any] | None = None,
) -> xr.Dataset:
    """Call ``function`` for each problem, and gather the dictionaries that it returns.

    Parameters
    ----------
    function
        Gets one problem's part of each input, with the remaining dimensions in the input's order.
        The arrays may be strided, read-only views. It must be picklable, and may leave out outputs.
        An `InputError` from it raises if the input is a single problem in memory. Otherwise the
        problem gets blank outputs and the error's status.
    inputs
        Arrays that are aligned already. Each may lack any of the problem dimensions. A mapping
        gives ``function`` its keywords, and `Fields` give it one object.
    outputs
        What ``function`` returns. `status` is added.
    problems
        The dimensions that hold independent problems. They come last in the result. Any other
        dimension reaches ``function`` whole.
    split_sisters
        Hand ``function`` one chunk of sisters at a time. Every output must then be over `sister`
        or be partial. The status is the highest of the chunks'.
    explain
        Add `message`: the text of each problem's error, and empty where it raised none.
    lazy
        Give a lazy result even for input in memory, unless this is within a task already.
    problems_per_task
        Marks a costly function, whose problems Dask spreads even if the input is in memory, and
        limits how many share a task. Memory may set a lower limit.
    coords
        Coordinates for the outputs' own dimensions. Those over the problems are inherited.
    """
    problems = tuple(problems)
    outputs = {**outputs, "status": Output(dtype="int8", partial=split_sisters)}
    if explain:
        outputs["message"] = Output(dtype=object, fill="", partial=split_sisters)
    given: list[xr.DataArray] = []
    packing = _Packing.of(inputs, given)
    variables = [_problems_last(array.variable, problems) for array in given]
    sizes = {str(dim): size for v in variables for dim, size in v.sizes.items()}
    count = math.prod(sizes[dim] for dim in problems)
    largest = 8 * count * max(math.prod(output.sizes.values()) for output in outputs.values())
    lazy = is_lazy(*given) or (lazy and (not inside_task() or largest > HELD_BYTES))
    strict = not lazy and count == 1
    input_dims = tuple(tuple(map(str, v.dims)) for v in variables)
    block = _Block(function, packing, input_dims, outputs, problems, strict)
    dims = {
        name: ((PARTIAL,) if output.partial else ()) + (*output.sizes, *problems)
        for name, output in outputs.items()
    }
    arrays: Mapping[str, Any]
    if strict or not (lazy or (problems_per_task and not inside_task())):
        arrays = block(*(variable.values for variable in variables))
    else:
        most = problems_per_task or _MOST_PER_TASK
        chunks = _chunks(variables, block, sizes, split_sisters, most)
        arrays = _graph(block, variables, chunks, dims)
    result = {name: xr.Variable(dims[name], array) for name, array in arrays.items()}
    if split_sisters:
        result["status"] = over_chunks(result["status"], np.max)
    result["status"].attrs = dict(STATUS_ATTRS)
    if explain:  # Of texts, the largest is one that is not empty.
        texts = result["message"]
        result["message"] = over_chunks(texts, np.max) if split_sisters else texts
        result["message"].attrs = dict(_MESSAGE_ATTRS)
    if not lazy and is_lazy(*result.values()):
        result = dict(zip(result, compute(*result.values()), strict=True))
    coords = {**problem_coords(problems, *given), **(coords or {})}
    # A station table's column, such as "width", must not take the place of a result.
    coords = {name: values for name, values in coords.items() if name not in outputs}
    return xr.Dataset(result, coords)


def _problems_last(variable: xr.Variable, problems: Sequence[str]) -> xr.Variable:
    last = tuple(dim for dim in problems if dim in variable.dims)
    in_place = variable.dims[variable.ndim - len(last) :] == last
    return variable if in_place else variable.transpose(..., *last)


def over_chunks(parts: xr.Variable, reduce: Callable[..., Any]) -> xr.Variable:
    """Reduce a partial output over the chunks of sisters, by `numpy.sum` or `numpy.max`."""
    data, dtype = parts.data, parts.dtype
    if not is_lazy(parts):
        return xr.Variable(parts.dims[1:], _reduce_block(reduce, data, (0,)))
    # Dask's own reductions take longer to set up than a small problem takes to solve.
    task = partial(_reduce_block, reduce)
    name, meta = f"over-chunks-{uuid.uuid4().hex}", np.empty((0,) * (parts.ndim - 1), dtype)
    if parts.shape[0] == 1:
        index = tuple(range(parts.ndim))
        found = da.blockwise(task, index[1:], data, index, align_arrays=False, name=name, meta=meta)
    else:
        found = da.reduction(data, task, task, axis=0, dtype=dtype, name=name, meta=meta)
    return xr.Variable(parts.dims[1:], found)


def _reduce_block(
    reduce: Callable[..., Any], block: Any, axis: Any = (0,), keepdims: bool = False
) -> np.ndarray:
    block = _unwrapped(block)
    reduced = block if len(block) == 1 else reduce(block, axis, keepdims=True)
    reduced = reduced.astype(block.dtype, copy=False)
    return reduced if keepdims else reduced[0, ...]


def first_fault(*statuses: xr.DataArray) -> xr.DataArray:
    """For each problem, the first of several steps' statuses that is not ok."""
    return _first_set(statuses, "int8", dict(STATUS_ATTRS))


def first_message(*messages: xr.DataArray | xr.Variable) -> xr.DataArray:
    """For each problem, the first of several steps' messages that is not empty."""
    return _first_set(messages, object, dict(_MESSAGE_ATTRS))


def first_outcome(*steps: xr.Dataset | Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """The `status` and `message` of each problem's first failure in a sequence of steps."""
    status = first_fault(*(step["status"] for step in steps))
    blank = xr.Variable(status.dims, np.full(status.shape, "", object))
    texts = [step["message"] for step in steps if "message" in step]
    return {"status": status, "message": first_message(blank, *texts)}


def _first_set(
    arrays: Sequence[xr.DataArray | xr.Variable], dtype: Any, attrs: dict[str, Any]
) -> xr.DataArray:
    """The first value that is neither zero nor empty, in one layer of tasks if any are lazy."""
    variables: list[Any] = [getattr(array, "variable", array) for array in arrays]
    dims = tuple(dict.fromkeys(dim for variable in variables for dim in variable.dims))
    choose = partial(_first_true, [variable.dims for variable in variables], dims, dtype)
    if not is_lazy(*variables):
        return xr.DataArray(choose(*(v.values for v in variables)), dims=dims, attrs=attrs)
    chunks = {dim: held for v in filter(is_lazy, variables) for dim, held in v.chunksizes.items()}
    found = da.blockwise(
        choose,
        dims,
        *(argument for v in variables for argument in (_in_chunks(v, chunks), v.dims)),
        align_arrays=False,
        name=f"first-set-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(dims), dtype),
    )
    return xr.DataArray(found, dims=dims, attrs=attrs)


def _first_true(held: Sequence[tuple], dims: tuple, dtype: Any, *blocks: Any) -> np.ndarray:
    found = np.asarray(blocks[0], dtype)
    for position, (own, block) in enumerate(zip(held, blocks, strict=True)):
        block = np.asarray(block, dtype).transpose([own.index(d) for d in dims if d in own])
        block = block[(*(slice(None) if dim in own else None for dim in dims), ...)]
        found = np.where(found.astype(bool), found, block) if position else block
    return found


def _in_chunks(variable: xr.Variable, chunks: Mapping[Any, Chunks]) -> da.Array:
    """The values as a Dask array with these chunks, and whole along other dimensions."""
    wanted = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    if not is_lazy(variable):
        return da.from_array(variable.values, chunks=wanted, name=False)
    return variable.data if variable.data.chunks == wanted else variable.data.rechunk(wanted)


def problem_coords(
    problems: Sequence[str], *cubes: xr.DataArray | xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """The coordinates that describe the problems, such as labels, area and grid mapping."""
    return {
        name: coordinate
        for cube in reversed(cubes)
        for name, coordinate in cube.coords.variables.items()
        if set(coordinate.dims) <= set(problems) and name not in _NOT_INHERITED
    }


def _chunks(
    variables: list[xr.Variable],
    block: _Block,
    sizes: Mapping[str, int],
    split_sisters: bool,
    problems_per_task: int,
) -> dict[str, Chunks]:
    """Follow the largest lazy input's chunks, and cut them where a task would grow too big."""
    held: dict[Hashable, Chunks] = {}
    for variable in sorted(filter(is_lazy, variables), key=lambda variable: variable.size):
        held.update(variable.chunksizes)
    shapes = [dict(output.sizes) for output in block.outputs.values()]
    shapes += [{d: sizes[d] for d in dims if d not in block.problems} for dims in block.input_dims]
    chunks: dict[str, Chunks] = {}
    if split_sisters:
        per_sister = [math.prod(s.values()) // s[SISTER] for s in shapes if SISTER in s]
        most = CHUNK_BYTES // (8 * max(per_sister))
        chunks[SISTER] = pieces(held.get(SISTER, (sizes[SISTER],)), most)
        shapes = [s | {SISTER: max(chunks[SISTER])} if SISTER in s else s for s in shapes]
    per_problem = 8 * max(math.prod(shape.values()) for shape in shapes)
    most = min(max(CHUNK_BYTES // max(per_problem, 1), 1), problems_per_task)
    return chunks | limit_problems({d: held.get(d, (sizes[d],)) for d in block.problems}, most)


def _graph(
    block: _Block,
    variables: list[xr.Variable],
    chunks: Mapping[str, Chunks],
    dims: Mapping[str, tuple[str, ...]],
) -> dict[str, da.Array]:
    """One task for each block, and one to pick each output from its dictionary."""
    arguments: list[Any] = []
    for variable, own in zip(variables, block.input_dims, strict=True):
        arguments += [_in_chunks(variable, chunks), own]
    function = block.function
    name = getattr(getattr(function, "func", function), "__name__", "problems").strip("_")
    token = uuid.uuid4().hex
    blocks = da.blockwise(
        block,
        tuple(chunks),
        *arguments,
        concatenate=False,
        align_arrays=False,
        name=f"{name}-{token}",
        meta=np.empty((0,) * len(chunks), dtype=object),
    )
    arrays = {}
    for key, output in block.outputs.items():
        index = tuple(SISTER if dim == PARTIAL else dim for dim in dims[key])
        arrays[key] = da.blockwise(
            getitem,
            index,
            blocks,
            tuple(chunks),
            key,
            None,
            new_axes={dim: size for dim, size in output.sizes.items() if dim not in chunks},
            adjust_chunks={SISTER: 1} if output.partial else None,
            align_arrays=False,
            name=f"{key}-of-{name}-{token}",
            meta=np.empty((0,) * len(index), dtype=output.dtype),
        )
    return arrays

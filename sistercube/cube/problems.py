"""Run a function of plain arrays on every independent problem of a cube."""

import logging
import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES, HELD_BYTES, Chunks, limit_problems, pieces
from sistercube.cube.execution import inside_task
from sistercube.cube.names import METHOD_DIMS, SISTER, STATUS_ATTRS, describe, is_lazy
from sistercube.errors import InputError, Status

#: The dimension of outputs that hold one entry for each chunk of sisters, to be reduced.
PARTIAL = "sister_chunk"
_NOT_INHERITED = (*METHOD_DIMS, "status", "message", "fingerprint", "warmup", "calibrated")
_MOST_PER_TASK = 4096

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
    variables = [a.variable.transpose(..., *(d for d in problems if d in a.dims)) for a in given]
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
        result["status"] = result["status"].max(PARTIAL)
    result["status"].attrs = dict(STATUS_ATTRS)
    if explain:
        texts = result["message"]
        chunks_of_sisters = range(texts.shape[0]) if split_sisters else [...]
        result["message"] = first_message(*(texts[at] for at in chunks_of_sisters)).variable
    gathered = xr.Dataset(result)
    gathered = gathered.compute() if is_lazy(gathered) and not lazy else gathered
    coords = {**problem_coords(problems, *given), **(coords or {})}
    # A station table's column, such as "width", must not take the place of a result.
    return gathered.assign_coords({n: c for n, c in coords.items() if n not in outputs})


def first_fault(*statuses: xr.DataArray) -> xr.DataArray:
    """For each problem, the first of several steps' statuses that is not ok."""
    found = statuses[0].variable
    for later in statuses[1:]:
        found = found.where(found != Status.OK, later.variable)
    return xr.DataArray(found.data, dims=found.dims, attrs=dict(STATUS_ATTRS))


def first_message(*messages: xr.DataArray | xr.Variable) -> xr.DataArray:
    """For each problem, the first of several steps' messages that is not empty."""
    variables = [getattr(message, "variable", message) for message in messages]
    if any(v.chunks is not None for v in variables):  # Dask cannot choose chunks for objects.
        variables = [v.chunk() if v.chunks is None else v for v in variables]
    found = xr.apply_ufunc(_first_text, *variables, dask="parallelized", output_dtypes=[object])
    return xr.DataArray(found.data, dims=found.dims, attrs=describe("why the problem failed"))


def _first_text(*texts: Any) -> np.ndarray:
    found = np.asarray(texts[0], dtype=object)
    for later in texts[1:]:
        found = np.where(found == "", np.asarray(later, dtype=object), found)
    return found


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
    for variable in sorted(variables, key=lambda variable: variable.size):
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
        wanted = tuple(chunks.get(dim, (variable.sizes[dim],)) for dim in own)
        if variable.chunks is None:
            array = da.from_array(variable.values, chunks=wanted, name=False)
        else:
            array = variable.data.rechunk(wanted)
        arguments += [array, own]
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

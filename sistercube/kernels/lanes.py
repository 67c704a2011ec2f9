"""A Numba value that holds one number for each of several sisters, side by side in SIMD lanes.

A hydrological model cannot be vectorised along time, since each step needs the last. It can across
sisters. With this type its equations read as they would for one sister, its stores stay in
registers, and every lane runs the very same instructions, so that a sister's values cannot depend
on its neighbours. LLVM splits the vectors to suit the processor.

Arithmetic and comparisons work between lanes, and between lanes and plain numbers, which take the
lanes' precision. The functions here can be called from kernels only.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Two AVX-512 registers: enough independent work to hide the latency of a square root.
LANE_BYTES = 128
# Numba's annotations count the typing context as an argument that callers must give.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class Lanes(types.Type):
    """16 doubles, 32 singles, or as many truth values."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _lanes_of(table: Any) -> Lanes:
    return Lanes(table.dtype, LANE_BYTES * 8 // table.dtype.bitwidth)


def _among(*operands: Any) -> Lanes | None:
    return next((operand for operand in operands if isinstance(operand, Lanes)), None)


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Any) -> Any:
    """The value as lanes: a plain number is repeated in each."""
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None)
    return builder.shuffle_vector(first, empty, zeros)


def _define(function: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    """Teach Numba a function of two operands, of which at least one is lanes."""

    def result_type(left: Any, right: Any) -> Lanes | None:
        lanes = _among(left, right)
        return Lanes(types.boolean, lanes.count) if lanes is not None and compares else lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _among(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, lanes) for pair in pairs))

    type_callable(function)(lambda context: result_type)
    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(lower)


_FUSE = ("contract",)
_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane."""
    lanes = _among(chosen, otherwise)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_spread(context, builder, *p, lanes) for p in pairs))

    return None if lanes is None else (lanes(condition, chosen, otherwise), lower)


@intrinsic
def sqrt(typing: Any, lanes: Any) -> Any:
    """The square root of each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        name = f"llvm.sqrt.v{lanes.count}f{lanes.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), name
        )
        return builder.call(root, values)

    return lanes(lanes), lower


def _row_start(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """The address of a row's first element, and the row's length."""
    table = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    length = builder.extract_value(table.shape, 1)
    return builder.gep(table.data, [builder.mul(row, length)]), length


def _is_table(table: Any) -> bool:
    return isinstance(table, types.Array) and table.ndim == 2 and table.layout == "C"


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """A row of a C-ordered table that has a column for each lane, or one that all lanes share."""
    if not _is_table(table):
        return None
    lanes = _lanes_of(table)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, length = _row_start(context, builder, signature, values)
        vector = context.get_value_type(lanes)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed("==", length, length.type(1))) as (shared, own):
            with shared:
                number = builder.load(start)
                builder.store(_spread(context, builder, number, lanes.dtype, lanes), result)
            with own:
                address = builder.bitcast(start, vector.as_pointer())
                builder.store(builder.load(address, align=1), result)
        return builder.load(result)

    return lanes(table, row), lower


@intrinsic
def store(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    """Write a row of a C-ordered table that has a column for each lane."""
    if not _is_table(table) or lanes != _lanes_of(table):
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, _ = _row_start(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(start, values[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(table, row, lanes), lower

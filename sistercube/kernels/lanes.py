"""Numbers side by side in SIMD lanes, and formulas on them, for Numba's kernels.

A hydrological model cannot be vectorised along time, since each step needs the last. It can across
sisters, and the quantile solver can across rows. A kernel moves lanes with `load` and `store`, and
does all arithmetic on them in a `formula`: a Python function without branches or arrays, which is
run once, when the kernel compiles, to write its instructions. That is several times quicker than
Numba's own analysis. Every lane runs the very same instructions, so a sister's values cannot
depend on its neighbours. LLVM splits the vectors to suit the processor.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any, get_args

import numpy as np
from llvmlite import ir
from numba import extending, types

# Enough independent work to hide the latency of a square root.
LANE_BYTES = 128
# Numba's annotations count the typing context as an argument that callers must give.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


def lane_count(dtype: Any) -> int:
    """How many numbers of a NumPy type lie side by side."""
    return LANE_BYTES // np.dtype(dtype).itemsize


def new_table(rows: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros (row, lane) that start on a cache line, so that no vector lies across two."""
    raw = np.zeros((rows + 1) * LANE_BYTES, np.uint8)
    start = -raw.ctypes.data % LANE_BYTES
    return raw[start : start + rows * LANE_BYTES].view(dtype).reshape(rows, lane_count(dtype))


class Lanes:
    """16 doubles or 32 singles, within a formula. A plain number beside them counts in each."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @property
    def single(self) -> bool:
        """Whether these are singles, for which a shorter series will do."""
        return isinstance(self.value.type.element, ir.FloatType)

    def like(self, other: "Lanes | float") -> ir.Value:
        """The other operand's vector, or a constant one of this kind."""
        return other.value if isinstance(other, Lanes) else self.value.type(float(other))

    def constant(self, number: float) -> "Lanes":
        """Lanes of this kind that all hold one number."""
        return Lanes(self.builder, self.like(number))

    def _apply(self, operation: str, left: "Lanes | float", right: "Lanes | float") -> "Lanes":
        emit = getattr(self.builder, operation)
        return Lanes(self.builder, emit(self.like(left), self.like(right), flags=("contract",)))

    def _compare(self, relation: str, other: "Lanes | float") -> "Mask":
        return Mask(self.builder, self.builder.fcmp_ordered(relation, self.value, self.like(other)))

    def call(self, name: str) -> "Lanes":
        """One of LLVM's own functions, lane by lane."""
        kind, module = self.value.type, self.builder.module
        name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        function = module.declare_intrinsic(name, fnty=ir.FunctionType(kind, [kind]))
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fadd", self, other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fsub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._apply("fsub", other, self)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fmul", self, other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._apply("fdiv", other, self)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self.call("fabs")

    def __gt__(self, other: "Lanes | float") -> "Mask":
        return self._compare(">", other)

    def __lt__(self, other: "Lanes | float") -> "Mask":
        return self._compare("<", other)

    def __le__(self, other: "Lanes | float") -> "Mask":
        return self._compare("<=", other)

    __radd__, __rmul__ = __add__, __mul__


class Mask:
    """A truth value for each lane, within a formula. In a kernel it is the bits of an integer."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on lanes; use `where`")


def where(mask: Mask, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """Choose lane by lane. One of the two must be lanes."""
    lanes: Any = chosen if isinstance(chosen, Lanes) else otherwise
    value = mask.builder.select(mask.value, lanes.like(chosen), lanes.like(otherwise))
    return Lanes(mask.builder, value)


def maximum(first: Lanes, second: Lanes | float) -> Lanes:
    """The larger of two, or the second where the first is NaN."""
    return where(first > second, first, second)


def minimum(first: Lanes, second: Lanes | float) -> Lanes:
    """The smaller of two, or the second where the first is NaN."""
    return where(first < second, first, second)


def sqrt(lanes: Lanes) -> Lanes:
    return lanes.call("sqrt")


def total(lanes: Lanes) -> ir.Value:
    """The sum over the lanes, which a formula may return as a `float`."""
    builder, vector = lanes.builder, lanes.value
    while (half := vector.type.count // 2) >= 1:
        halves = (list(range(start, start + half)) for start in (0, half))
        picks = (ir.VectorType(ir.IntType(32), half)(positions) for positions in halves)
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, ir.IntType(32)(0))


def approximate(function: Callable[[Any], Any], x: Lanes, most: float, degree: int) -> Lanes:
    """A smooth NumPy function of x from 0 to ``most``, by its Chebyshev polynomial."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, [0, most])
    coefficients: Any = series.convert(kind=np.polynomial.Polynomial).coef
    return _polynomial(coefficients, x)


def approximate_ratio(function: Callable[[Any], Any], x: Lanes, most: float, degree: int) -> Lanes:
    """The same by a ratio of two polynomials, which reaches much further for one division."""
    nodes = most * (1 + np.polynomial.chebyshev.chebpts1(2 * degree + 1)) / 2
    powers, values = np.vander(nodes, degree + 1, increasing=True), function(nodes)
    found = np.linalg.solve(np.hstack([powers, -values[:, None] * powers[:, 1:]]), values)
    return _polynomial(found[: degree + 1], x) / _polynomial(np.r_[1, found[degree + 1 :]], x)


def _polynomial(coefficients: Any, x: Lanes) -> Lanes:
    *lower, result = coefficients.tolist()
    for coefficient in reversed(lower):
        result = x * result + coefficient
    return result


def rarely(mask: Mask, exception: Callable[[], Lanes], usual: Lanes) -> Lanes:
    """`where`, for an exception that is worked out only if some lane needs it."""
    builder, before = mask.builder, mask.builder.block
    bits = builder.bitcast(mask.value, ir.IntType(mask.value.type.count))
    with builder.if_then(builder.icmp_unsigned("!=", bits, bits.type(0)), likely=False):
        mixed, after = where(mask, exception(), usual), builder.block
    result = builder.phi(usual.value.type)
    result.add_incoming(usual.value, before)
    result.add_incoming(mixed.value, after)
    return Lanes(builder, result)


class _LanesType(types.Type):
    """Lanes as a kernel's variable."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, LANE_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


_DOUBLES = _LanesType(types.float64)


def _repeat(builder: ir.IRBuilder, number: ir.Value, count: int) -> ir.Value:
    empty = ir.VectorType(number.type, count)(ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), count)(None))


def formula(function: Callable[..., Any]) -> Any:
    """Let kernels call a function whose arguments and results are annotated `Lanes` or `Mask`.

    A kernel may pass plain numbers for all but one of the lanes, and a `float` result is a `total`.
    The function may call plain functions on lanes, but no other formula.
    """
    declared = signature(function)
    takes = [parameter.annotation for parameter in declared.parameters.values()]
    gives = get_args(declared.return_annotation) or (declared.return_annotation,)

    def define(typing: Any, *given: Any) -> Any:
        lanes = next((kind for kind in given if isinstance(kind, _LanesType)), None)
        if lanes is None:
            return None
        kinds = [{Lanes: lanes, Mask: types.int64, float: lanes.dtype}[kind] for kind in gives]
        bits, truths = ir.IntType(lanes.count), ir.VectorType(ir.IntType(1), lanes.count)

        def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
            arguments = []
            for at, (role, kind) in enumerate(zip(takes, given, strict=True)):
                value = builder.extract_value(values[0], at)
                if role is Mask:
                    value = context.cast(builder, value, kind, types.int64)
                    value = builder.bitcast(builder.trunc(value, bits), truths)
                elif kind != lanes:
                    number = context.cast(builder, value, kind, lanes.dtype)
                    value = _repeat(builder, number, lanes.count)
                arguments.append(role(builder, value))
            found = function(*arguments)
            results = [
                builder.zext(builder.bitcast(result.value, bits), ir.IntType(64))
                if isinstance(result, Mask)
                else getattr(result, "value", result)
                for result in (found if len(gives) > 1 else [found])
            ]
            if len(gives) == 1:
                return results[0]
            return context.make_tuple(builder, call.return_type, results)

        result = types.Tuple(kinds) if len(gives) > 1 else kinds[0]
        return result(types.StarArgTuple.from_types(given)), lower

    define.__name__, define.__doc__ = function.__name__, function.__doc__
    return intrinsic(define)


@formula
def zeros_like(lanes: Lanes) -> Lanes:
    return lanes.constant(0)


@formula
def add_product(total: Lanes, first: Lanes, second: Lanes) -> Lanes:
    return total + first * second


@formula
def sum_of(lanes: Lanes) -> float:
    return total(lanes)


def _row_address(context: Any, builder: Any, call: Any, values: Any) -> ir.Value:
    table = call.args[0]
    row = context.get_value_type(_LanesType(table.dtype) if table.ndim == 2 else table.dtype)
    rows = builder.bitcast(
        context.make_array(table)(context, builder, values[0]).data, row.as_pointer()
    )
    return builder.gep(rows, [context.cast(builder, values[1], call.args[1], types.intp)])


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """A row of a C-ordered table that has a column for each lane, or an entry that all share."""
    lanes = _LanesType(table.dtype)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        found = builder.load(_row_address(context, builder, call, values), align=1)
        return found if table.ndim == 2 else _repeat(builder, found, lanes.count)

    return (lanes(table, row), lower) if table.ndim <= 2 and table.layout == "C" else None


@intrinsic
def store(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    """Write a row of a C-ordered table that has a column for each lane."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        builder.store(values[2], _row_address(context, builder, call, values), align=1)
        return context.get_dummy_value()

    fits = table.ndim == 2 and table.layout == "C" and lanes == _LanesType(table.dtype)
    return (types.none(table, row, lanes), lower) if fits else None


def _item_address(context: Any, builder: Any, call: Any, values: Any) -> ir.Value:
    kind, index = call.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    if kind.ndim == 1:
        offset = context.cast(builder, values[1], index, types.intp)
    else:
        pair = context.cast(builder, values[1], index, types.UniTuple(types.intp, 2))
        row, column = (builder.extract_value(pair, axis) for axis in (0, 1))
        offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    vector = ir.VectorType(context.get_value_type(kind.dtype), _DOUBLES.count)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


@intrinsic
def load_at(typing: Any, array: Any, index: Any) -> Any:
    """As doubles, the 16 numbers from an index on, in a C-ordered array of one or two axes."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        found = builder.load(_item_address(context, builder, call, values), align=1)
        return builder.fpext(found, context.get_value_type(_DOUBLES))

    return (_DOUBLES(array, index), lower) if array.ndim <= 2 and array.layout == "C" else None


@intrinsic
def store_at(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load_at`."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _item_address(context, builder, call, values)
        vector = ir.VectorType(context.get_value_type(array.dtype), _DOUBLES.count)
        builder.store(builder.fptrunc(values[2], vector), address, align=1)
        return context.get_dummy_value()

    fits = array.ndim <= 2 and array.layout == "C" and lanes == _DOUBLES
    return (types.none(array, index, lanes), lower) if fits else None


@intrinsic
def zeros(typing: Any) -> Any:
    """Doubles that are all zero."""
    return _DOUBLES(), lambda context, *_: context.get_value_type(_DOUBLES)(None)


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set in an integer."""
    return bits(bits), lambda _, builder, call, values: builder.cttz(values[0], ir.IntType(1)(0))


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """How many bits are set in an integer."""
    return bits(bits), lambda _, builder, call, values: builder.ctpop(values[0])


@intrinsic
def keep_loops_plain(typing: Any) -> Any:
    """Keep LLVM from unrolling or vectorising the calling kernel's loops, which takes long.

    It gains nothing on loops that are short, or that work on lanes already.
    """

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), lower

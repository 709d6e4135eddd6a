"""Eight numbers in one vector register, as a Numba type that reads like a scalar.

`Lanes` values are real or complex, in single or double precision. They take + - * / and the
comparisons < and >, with each other and with plain numbers, and have `.real` and `.imag`. A
comparison gives 1.0 or 0.0 in each lane. A `Buffer` points at a row of them: `b[i]` is an element,
and `b + i` the buffer that starts there. Buffers are not bounds-checked.

LLVM's loop vectoriser gives up on recursions and on loops over many arrays. With explicit vectors,
a Kalman filter or a Cholesky factorisation vectorises as well as a sum does.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import extending, types

from testbed.phy._simd.numba_internals import cgutils, register_attributes

LANES = 8

Lanes: TypeAlias = Any
Buffer: TypeAlias = Any
_Parts: TypeAlias = list[Any]  # LLVM vectors: the real part, then the imaginary if there is one

_FLAGS = ("contract", "nsz")
_INT = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, bits: int, parts: int) -> None:
        self.bits, self.parts = bits, parts
        super().__init__(f"Lanes{bits}x{parts}")


class _BufferType(types.Type):  # type: ignore[misc]
    def __init__(self, item: _LanesType) -> None:
        self.item = item
        super().__init__(f"Buffer{item.name}")


def _vector(bits: int) -> Any:
    return ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), LANES)


def _layout(kind: _LanesType) -> Any:
    return ir.ArrayType(_vector(kind.bits), kind.parts)


class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        pointer = isinstance(kind, _BufferType)
        super().__init__(
            manager, kind, _layout(kind.item).as_pointer() if pointer else _layout(kind)
        )


extending.register_model(_LanesType)(_Model)
extending.register_model(_BufferType)(_Model)


def _count_parts(kind: Any) -> int:
    return kind.parts if isinstance(kind, _LanesType) else 1 + isinstance(kind, types.Complex)


def _common(*kinds: Any) -> _LanesType | None:
    """The type that holds all of `kinds`. Plain numbers never raise the precision."""
    vectors = [kind for kind in kinds if isinstance(kind, _LanesType)]
    if not vectors or not all(
        isinstance(k, _LanesType | types.Number | types.Boolean) for k in kinds
    ):
        return None
    return _LanesType(max(kind.bits for kind in vectors), max(map(_count_parts, kinds)))


def _unpack(context: Any, builder: Any, kind: Any, value: Any, bits: int) -> _Parts:
    """Lanes or a plain number as vectors of `bits` precision."""
    if isinstance(kind, _LanesType):
        parts = [builder.extract_value(value, part) for part in range(kind.parts)]
        if kind.bits == bits:
            return parts
        convert = builder.fpext if bits > kind.bits else builder.fptrunc
        return [convert(part, _vector(bits)) for part in parts]
    scalars = [(value, kind)]
    if isinstance(kind, types.Complex):
        scalars = [(builder.extract_value(value, part), kind.underlying_float) for part in (0, 1)]
    empty, parts = _vector(bits)(ir.Undefined), []
    for scalar, source in scalars:
        scalar = context.cast(
            builder, scalar, source, types.float32 if bits == 32 else types.float64
        )
        first = builder.insert_element(empty, scalar, _INT(0))
        parts.append(builder.shuffle_vector(first, empty, ir.VectorType(_INT, LANES)(None)))
    return parts


def _pack(builder: Any, kind: _LanesType, parts: _Parts) -> Any:
    value = _layout(kind)(None)
    for index, part in enumerate(parts):
        value = builder.insert_value(value, part, index)
    return value


def _emitter(emit: Callable[..., _Parts]) -> Callable[..., Any]:
    """Numba code generation from a function of (builder, each argument's parts)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = signature.return_type
        pairs = zip(signature.args, values, strict=True)
        parts = [_unpack(context, builder, kind, value, result.bits) for kind, value in pairs]
        return _pack(builder, result, emit(builder, *parts))

    return generate


def _add(b: Any, x: _Parts, y: _Parts) -> _Parts:
    return (
        [b.fadd(p, q, flags=_FLAGS) for p, q in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]
    )


def _negate(b: Any, x: _Parts) -> _Parts:
    return [b.fneg(part, flags=_FLAGS) for part in x]


def _subtract(b: Any, x: _Parts, y: _Parts) -> _Parts:
    return _add(b, x, _negate(b, y))


def _multiply(b: Any, x: _Parts, y: _Parts) -> _Parts:
    products = [b.fmul(p, q, flags=_FLAGS) for p in x for q in y]
    if len(products) < 4:
        return products
    rr, ri, ir_, ii = products
    return [b.fsub(rr, ii, flags=_FLAGS), b.fadd(ri, ir_, flags=_FLAGS)]


def _divide(b: Any, x: _Parts, y: _Parts) -> _Parts:
    (divisor,) = y  # real only: write x * conj(y) / power(y) for the rest
    return [b.fdiv(part, divisor, flags=_FLAGS) for part in x]


def _greater(b: Any, x: _Parts, y: _Parts) -> _Parts:
    kind = x[0].type
    return [b.select(b.fcmp_ordered(">", x[0], y[0]), kind([1.0] * LANES), kind(None))]


def _register_operator(function: Any, emit: Callable[..., _Parts]) -> None:
    extending.type_callable(function)(lambda context: lambda x, y: _common(x, y))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        extending.lower_builtin(function, *kinds)(_emitter(emit))


for _name, _emit in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _register_operator(getattr(operator, _name), _emit)
    _register_operator(getattr(operator, "i" + _name), _emit)
_register_operator(operator.gt, _greater)
_register_operator(operator.lt, lambda b, x, y: _greater(b, y, x))
extending.type_callable(operator.neg)(lambda context: lambda x: _common(x))
extending.lower_builtin(operator.neg, _LanesType)(_emitter(_negate))


def _attribute_type(kind: _LanesType, name: str) -> _LanesType | None:
    return _LanesType(kind.bits, 1) if name in ("real", "imag")[: kind.parts] else None


def _attribute(context: Any, builder: Any, kind: _LanesType, value: Any, name: str) -> Any:
    return _pack(
        builder, _LanesType(kind.bits, 1), [builder.extract_value(value, int(name == "imag"))]
    )


register_attributes(_LanesType, _attribute_type, _attribute)


def _function(
    count: int, emit: Callable[..., _Parts], bits: int = 0, parts: int = 0
) -> Callable[..., Lanes]:
    """A function of `count` arguments. `bits` and `parts` override those of their common type."""

    def resolve(*kinds: Any) -> Any:
        common = _common(*kinds, _LanesType(32, 1))
        if common is None:
            return None
        return _LanesType(bits or common.bits, parts or common.parts)(*kinds), _emitter(emit)

    typers = (
        lambda _, x: resolve(x),
        lambda _, x, y: resolve(x, y),
        lambda _, x, y, z: resolve(x, y, z),
    )
    return intrinsic(typers[count - 1])


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator, with a type."""
    return cast(Callable[..., Any], extending.intrinsic(typer))


def _llvm(name: str) -> Callable[..., _Parts]:
    def emit(b: Any, x: _Parts) -> _Parts:
        kind = x[0].type
        full_name = f"llvm.{name}.v{LANES}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(
            b.module, ir.FunctionType(kind, [kind]), full_name
        )
        return [b.call(function, [part]) for part in x]

    return emit


def _choose(comparison: str) -> Callable[..., _Parts]:
    return lambda b, x, y: [b.select(b.fcmp_ordered(comparison, x[0], y[0]), x[0], y[0])]


def _where(b: Any, mask: _Parts, x: _Parts, y: _Parts) -> _Parts:
    zero = mask[0].type(None)
    chosen = b.fcmp_ordered("!=", mask[0], zero)
    count = max(len(x), len(y))
    return [
        b.select(chosen, p, q) for p, q in zip([*x, zero][:count], [*y, zero][:count], strict=True)
    ]


def _dot(b: Any, x: _Parts, y: _Parts) -> _Parts:
    return _add(b, _multiply(b, x[:1], y[:1]), _multiply(b, x[1:], y[1:]))


single = _function(1, lambda b, x: x, bits=32)
double = _function(1, lambda b, x: x, bits=64)
complex_of = _function(2, lambda b, x, y: x + y, parts=2)
conj = _function(1, lambda b, x: x[:1] + _negate(b, x[1:]))
times_j = _function(1, lambda b, x: _negate(b, x[1:]) + x[:1])
dot = _function(2, _dot, parts=1)
"""Re(x conj(y))."""
power = _function(1, lambda b, x: _dot(b, x, x), parts=1)
"""|x|²."""
absolute = _function(1, _llvm("fabs"))
sqrt = _function(1, _llvm("sqrt"))
rint = _function(1, _llvm("rint"))
maximum = _function(2, _choose(">"))
"""The larger of x and y, and y where x is NaN."""
minimum = _function(2, _choose("<"))
where = _function(3, _where)


def _is_indexed(buffer: Any, index: Any) -> bool:
    return isinstance(buffer, _BufferType) and isinstance(index, types.Integer)


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(values[0], [index], inbounds=True)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    item = signature.args[0].item
    parts = _unpack(context, builder, signature.args[2], values[2], item.bits)
    builder.store(_pack(builder, item, parts), _element(context, builder, signature, values))
    return context.get_dummy_value()


extending.type_callable(operator.add)(lambda _: lambda b, i: b if _is_indexed(b, i) else None)
extending.lower_builtin(operator.add, _BufferType, types.Integer)(_element)
extending.type_callable(operator.getitem)(
    lambda _: lambda b, i: b.item if _is_indexed(b, i) else None
)
extending.lower_builtin(operator.getitem, _BufferType, types.Integer)(
    lambda context, builder, *rest: builder.load(_element(context, builder, *rest))
)
extending.type_callable(operator.setitem)(
    lambda _: (
        lambda b, i, x: (
            types.none if _is_indexed(b, i) and _count_parts(x) <= b.item.parts else None
        )
    )
)
extending.lower_builtin(operator.setitem, _BufferType, types.Integer, types.Any)(_store)


def _scalar_type(item: _LanesType) -> Any:
    return getattr(types, ("float", "complex")[item.parts - 1] + str(item.bits * item.parts))


def _lane_pointers(builder: Any, item: _LanesType, buffer: Any, index: Any, lane: Any) -> _Parts:
    scalars = builder.bitcast(builder.gep(buffer, [index]), _vector(item.bits).element.as_pointer())
    return [
        builder.gep(scalars, [builder.add(lane, lane.type(LANES * part))])
        for part in range(item.parts)
    ]


@intrinsic
def get(_: Any, buffer: Any, index: Any, lane: Any) -> Any:
    """One lane of `buffer[index]`, as a plain number."""
    scalar = _scalar_type(buffer.item)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(pointer) for pointer in _lane_pointers(builder, buffer.item, *values)]
        return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]

    return scalar(buffer, types.intp, types.intp), generate


@intrinsic
def put(_: Any, buffer: Any, index: Any, lane: Any, value: Any) -> Any:
    """Set one lane of `buffer[index]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _lane_pointers(builder, buffer.item, *values[:3])
        for part, pointer in enumerate(pointers):
            builder.store(
                builder.extract_value(values[3], part) if len(pointers) == 2 else values[3], pointer
            )
        return context.get_dummy_value()

    return types.none(buffer, types.intp, types.intp, _scalar_type(buffer.item)), generate


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """The largest lane of a real value, as a plain number. For a mask: whether any lane is set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.extract_value(values[0], 0)
        best = [builder.extract_element(vector, _INT(0))]
        for lane in range(1, LANES):
            best = _choose(">")(builder, [builder.extract_element(vector, _INT(lane))], best)
        return best[0]

    return _scalar_type(x)(x), generate


@intrinsic
def zero_of(_: Any, buffer: Any) -> Any:
    """Zero, of the type of the buffer's elements."""
    return buffer.item(buffer), lambda *unused: _layout(buffer.item)(None)


@intrinsic
def buffer_at(_: Any, address: Any, like: Any) -> Any:
    """The buffer at `address` with elements like `like`, and the size of one in bytes."""
    result = types.Tuple([_BufferType(like), types.intp])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], _layout(like).as_pointer())
        size = context.get_constant(types.intp, like.parts * like.bits * LANES // 8)
        return context.make_tuple(builder, result, [pointer, size])

    return result(types.intp, like), generate

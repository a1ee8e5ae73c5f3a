"""A quad holds four floats in one register. numba vectorises loops, but not four neighbouring spline taps."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 4
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FLAGS = ("contract", "reassoc")


class _Quad(types.Type):
    def __init__(self) -> None:
        super().__init__("quad")


@register_model(_Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _Quad()


def _packed(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _is_plain(flat: Any) -> bool:
    return bool(flat.dtype == types.float32 and flat.layout == "C")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, flat: Any, start: Any) -> Any:
    """Read flat[start : start + 4] of a contiguous float32 array. The bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=_VECTOR)

    return (_QUAD(flat, types.intp), build) if _is_plain(flat) else None


@intrinsic
def weighted(_: Any, weights: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Sum four quads, each times one of the four float32 `weights`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = None
        for n, quad in enumerate(arguments[1:]):
            weight = builder.extract_value(arguments[0], n)
            term = builder.fmul(_packed(builder, [weight] * 4), quad, flags=_FLAGS)

            total = term if total is None else builder.fadd(total, term, flags=_FLAGS)
        return total

    return _QUAD(types.UniTuple(types.float32, 4), _QUAD, _QUAD, _QUAD, _QUAD), build


@intrinsic
def between(_: Any, a: Any, b: Any, share: Any) -> Any:
    """Return a + share·(b − a) of two quads."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, part = arguments
        step = builder.fmul(_packed(builder, [part] * 4), builder.fsub(second, first), flags=_FLAGS)
        return builder.fadd(first, step, flags=_FLAGS)

    return _QUAD(_QUAD, _QUAD, types.float32), build


@intrinsic
def store(_: Any, flat: Any, start: Any, quad: Any) -> Any:
    """Write a `quad` where `load` would read it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.none(flat, types.intp, _QUAD), build) if _is_plain(flat) else None


@intrinsic
def dot(_: Any, weights: Any, quad: Any) -> Any:
    """Sum the lanes of a `quad`, each times one of the four float32 `weights`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _packed(builder, [builder.extract_value(arguments[0], n) for n in range(4)])
        products = builder.fmul(factors, arguments[1], flags=_FLAGS)
        a, b, c, d = (builder.extract_element(products, ir.IntType(32)(n)) for n in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float32(types.UniTuple(types.float32, 4), _QUAD), build

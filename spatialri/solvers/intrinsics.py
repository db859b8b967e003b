"""The branch-free operations that compiled kernels are written in."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spatialri.model.numeric import COMMON_NAMES, MATH_FUNCTIONS
from spatialri.solvers.cache import inlined

_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.42860682030941723212e-6
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


def _where(context: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, _, args: builder.select(*args)


def _picker(comparison: str) -> Any:
    """The second argument if `first comparison second`, else the first, even if that is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *args), args[1], args[0])

    return intrinsic(lambda context, a, b: (types.float64(types.float64, types.float64), generate))


def _reinterpreter(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


def _call(context: Any, address: Any, arguments: Any) -> Any:
    """Call a kernel by address with a tuple of addresses and integers.

    Steppers thus compile once for all models, and a new model compiles only its own formulas.
    """
    words = types.UniTuple(types.int64, len(arguments))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * len(words))
        values = [builder.extract_value(args[1], i) for i in range(len(words))]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.void(types.int64, words), generate


def _address(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), generate


def _element(builder: Any, start: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(start, ir.DoubleType().as_pointer()), [index])


def _load(context: Any, start: Any, index: Any) -> Any:
    """The double at an index from an address."""
    signature = types.float64(types.int64, types.int64)
    return signature, lambda context, builder, _, args: builder.load(_element(builder, *args))


def _store(context: Any, start: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _element(builder, *args[:2]))

    return types.void(types.int64, types.int64, types.float64), generate


where, call, address = intrinsic(_where), intrinsic(_call), intrinsic(_address)
load, store = intrinsic(_load), intrinsic(_store)
larger, smaller = _picker("<"), _picker(">")
# Non-negative doubles sort as their bits do, with NaN last, and integer maxima vectorise.
bits = _reinterpreter(types.float64, types.int64)
from_bits = _reinterpreter(types.int64, types.float64)


@inlined
def exp(x: float) -> Any:
    """e^x within 2 ulp. A call to the C library would stop the loop from being vectorised."""
    x = smaller(larger(x, -746.0), 710.0)
    shifted = x * _LOG2_E + _ROUNDER
    twos = shifted - _ROUNDER
    rest = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    whole = bits(shifted) - bits(_ROUNDER)
    half = whole >> 1
    return series * from_bits((half + 1023) << 52) * from_bits((whole - half + 1023) << 52)


def namespace() -> dict[str, Any]:
    """The globals of generated source."""
    ours = {"where": where, "larger": larger, "smaller": smaller, "exp": exp}
    library = {name: getattr(math, name) for name in MATH_FUNCTIONS}
    return {"__name__": __name__, "power": math.pow, **COMMON_NAMES, **library, **ours}

"""Formulas worked out at every point of a grid, by NumPy or in one compiled loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np

from spatialri.model.numeric import (
    COMMON_NAMES,
    MATH_FUNCTIONS,
    Array,
    function_source,
    numpy_function,
)
from spatialri.model.symbols import Expr, T


class Block(NamedTuple):
    """The channels of an array (channel, x[, y]), and how far its points are from the loop's."""

    channels: Sequence[Expr]
    offset: tuple[int, ...] = (0, 0)


@dataclass(frozen=True)
class Pointwise:
    """Blocks of formulas to write, in t, `constants` and the symbols of the blocks to read.

    Both forms are a function of t and then an array for each block. A denominator that depends
    on one of the symbols `guarded` makes 0/0 zero.
    """

    shape: tuple[int, ...]
    reads: Sequence[Block]
    writes: Sequence[Block]
    constants: Mapping[Expr, float]
    guarded: tuple[Expr, ...]

    @property
    def _formulas(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...], tuple[Expr, ...]]:
        results = tuple(formula for block in self.writes for formula in block.channels)
        symbols = (symbol for block in self.reads for symbol in block.channels)
        return results, (T, *self.constants, *symbols), self.guarded

    def with_numpy(self) -> Callable[..., None]:
        function, inputs = numpy_function(*self._formulas), len(self.reads)
        places: list[tuple[int, Any]] = [
            (number, (channel, *map(_window, block.offset, self.shape)))
            for number, block in enumerate((*self.reads, *self.writes))
            for channel in range(len(block.channels))
        ]

        def evaluate(t: float, *arrays: Array) -> None:
            given = (arrays[number][index] for number, index in places if number < inputs)
            results = iter(function(t, *self.constants.values(), *given))
            for number, index in places:
                if number >= inputs:
                    arrays[number][index] = next(results)

        return evaluate

    def with_numba(self, backend: Any, parallel: bool) -> Any:
        namespace = {**_scalar_functions(), "constants": np.array([*self.constants.values(), 0.0])}
        exec(function_source(*self._formulas) + self._loop_source(), namespace)
        # py-pde's fast maths may reorder a sum, and so lose the guard that makes 0/0 zero.
        jit = partial(backend.compile_function, error_model="numpy", fastmath={"contract"})
        namespace["function"] = jit(namespace["function"], forceinline=True)
        return jit(namespace["loop"], parallel=parallel)

    def _loop_source(self) -> str:
        blocks = {f"block{n}": block for n, block in enumerate((*self.reads, *self.writes))}
        axes = "ij"[: len(self.shape)]
        elements = [
            f"{name}[{channel}, {', '.join(map('{} + {}'.format, axes, block.offset))}]"
            for name, block in blocks.items()
            for channel in range(len(block.channels))
        ]
        inputs = sum(len(block.channels) for block in self.reads)
        arguments = ["t", *(f"constants[{n}]" for n in range(len(self.constants)))]
        heads = [
            f"def loop(t, {', '.join(blocks)}):",
            *map("for {} in {}({}):".format, axes, ("prange", "range"), self.shape),
        ]
        body = [
            f"results = function({', '.join(arguments + elements[:inputs])})",
            *(f"{element} = results[{n}]" for n, element in enumerate(elements[inputs:])),
        ]
        lines = enumerate(heads + body)
        return "".join(f"{'    ' * min(depth, len(heads))}{line}\n" for depth, line in lines)


def _window(start: int, length: int) -> slice:
    return slice(start, start + length)


@cache
def _scalar_functions() -> dict[str, Any]:
    return {
        **{name: getattr(math, name) for name in MATH_FUNCTIONS},
        **COMMON_NAMES,
        "where": numba.njit(lambda condition, then, otherwise: then if condition else otherwise),
        "larger": numba.njit(lambda a, b: b if a < b else a),
        "smaller": numba.njit(lambda a, b: b if a > b else a),
        "power": math.pow,
        "prange": numba.prange,
    }

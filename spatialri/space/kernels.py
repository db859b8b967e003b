"""Dispersal kernels: the shapes in which offspring spread, scaled by the model's sigma.

A kernel is a shape alone: the chance of landing at a point, by its distance r from the parent.
It is stretched until the standard deviation along each axis is the model's `sigma`.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy

from spatialri.errors import InputError, choose, quote, unknown
from spatialri.model.formula import parse
from spatialri.model.model import Model
from spatialri.model.numeric import Array, evaluate
from spatialri.model.parameters import as_number, is_list
from spatialri.model.symbols import outside_name

__all__ = ["Custom", "Exponential", "Gaussian", "TwoDt"]

_PYTHON = "python:"


@dataclass(frozen=True)
class Kernel:
    kind: ClassVar[str]
    cut: ClassVar[float] = 1e-40
    """Where the kernel is below this share of its peak, nothing lands."""

    def height(self, r: Array, dimensions: int) -> Array:
        raise NotImplementedError

    def table(self) -> Any:
        """As a scenario file gives it."""
        options = dataclasses.asdict(self)
        return {"kind": self.kind, **options} if options else self.kind


@dataclass(frozen=True)
class Gaussian(Kernel):
    """exp(-r^2)."""

    kind, cut = "gaussian", 1e-20

    def height(self, r: Array, dimensions: int) -> Array:
        return np.exp(-(r**2))


@dataclass(frozen=True)
class Exponential(Kernel):
    """exp(-r), which on a line is the Laplace kernel."""

    kind = "exponential"

    def height(self, r: Array, dimensions: int) -> Array:
        return np.exp(-r)


@dataclass(frozen=True)
class TwoDt(Kernel):
    """Clark's fat-tailed 2Dt, (1 + r^2)^-(shape + 1), and on a line its marginal.

    The lower the shape, the fatter the tail. At 1 and below it has no standard deviation.
    """

    kind = "2Dt"
    shape: float = 2.0

    def __post_init__(self) -> None:
        vars(self)["shape"] = as_number("The 2Dt kernel's shape", self.shape, low=1.1, high=1e4)

    def height(self, r: Array, dimensions: int) -> Array:
        return np.asarray((1 + r**2) ** -(self.shape + dimensions / 2))


@dataclass(frozen=True)
class Custom(Kernel):
    """Your own shape: a formula in r, such as "exp(-r^4)", or a NumPy function of r."""

    kind = "custom"
    formula: str | Callable[[Array], Array]

    def __post_init__(self) -> None:
        if isinstance(self.formula, str) and self.formula.startswith(_PYTHON):
            raise InputError(
                f"The kernel {quote(self.formula)} was a Python function, which a file cannot "
                "hold. Give it again, or as a formula in r."
            )
        if not (callable(self.formula) or isinstance(self.formula, str)):
            raise InputError(f"A custom kernel is a formula in r, not {quote(self.formula)}.")
        self.height(np.array([0.5, 1.0]), 1)

    def height(self, r: Array, dimensions: int) -> Array:
        values = self._called(self.formula, r) if callable(self.formula) else self._parsed(r)
        # Far out, a formula such as exp(r) / (1 + exp(r))^2 overflows to inf / inf.
        heights = np.where(np.isnan(values) & (r > 100), 0.0, values)
        fits = np.isfinite(heights) & (heights >= 0)
        if not fits.all():
            raise InputError(
                f"The kernel {quote(self.table()['formula'])} must be finite and not negative "
                f"for all r > 0, but it is {heights[~fits][0]:.3g} at r = {r[~fits][0]:.3g}."
            )
        return heights

    def _called(self, function: Callable[[Array], Array], r: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.asarray(function(r), dtype=float), r.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A kernel's function must turn a NumPy array of distances into heights: {error}"
            ) from error

    def _parsed(self, r: Array) -> Array:
        distance = sympy.Symbol("r")
        expression = parse(str(self.formula), {"r": distance})
        for symbol in expression.free_symbols - {distance}:
            raise unknown("name in a kernel's formula", outside_name(symbol) or str(symbol), "r")
        return evaluate(expression, {distance: r})

    def table(self) -> Any:
        if isinstance(self.formula, str):
            return {"kind": self.kind, "formula": self.formula}
        return {"kind": self.kind, "formula": _PYTHON + getattr(self.formula, "__name__", "")}


_KINDS: dict[str, type[Kernel]] = {k.kind: k for k in (Gaussian, Exponential, TwoDt, Custom)}


def kernels_of(model: Model) -> list[Kernel]:
    """Each species' kernel."""
    count = len(model.species)
    given = list(model.kernel) if is_list(model.kernel) else [model.kernel] * count
    if len(given) != count:
        raise InputError(f"kernel = {quote(given)} must be one kernel, or a list of {count}.")
    return [_as_kernel(kernel) for kernel in given]


def _as_kernel(given: Any) -> Kernel:
    if isinstance(given, Kernel):
        return given
    if isinstance(given, type) and issubclass(given, Kernel):
        given = given.kind
    if callable(given) or (isinstance(given, str) and re.search(r"\br\b|[(*^]", given)):
        return Custom(given)
    table = given if isinstance(given, Mapping) else {"kind": given}
    options = {str(key).lower(): value for key, value in table.items()}
    kind = _KINDS[choose("kernel", options.pop("kind", "custom"), _KINDS)]
    names = [field.name for field in dataclasses.fields(kind)]
    options = {
        choose(f"key of the {kind.kind} kernel", key, names): v for key, v in options.items()
    }
    if kind is Custom and not options:
        raise InputError('A custom kernel needs a formula in r, such as "exp(-r^4)".')
    return kind(**options)

"""How a compartment moves: by a flux across each face, or by a dispersal kernel.

Every kind of diffusion is  flux = -conductivity * grad(motility * n).  The two factors give the
flux of a finite volume, the rate at which one individual hops over a face (their product), the
Fourier symbol, and the well-mixed profile, which is in proportion to 1 / motility.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np

from spatialri.model.features import DEPARTURE, Feature
from spatialri.model.symbols import ONE, Expr
from spatialri.numerics import Array


@dataclass(frozen=True)
class Transport:
    """`coefficient` is the mobility, or a kernel's sigma. It is None where no term gives one."""

    coefficient: Expr | None
    features: ClassVar[tuple[Feature, ...]] = ()
    text: ClassVar[str]
    latex: ClassVar[str]
    """How it prints, with the coefficient {M} and what it moves, {n}."""

    @property
    def conductivity(self) -> Expr:
        """The factor of the flux that belongs to a face."""
        return ONE

    @property
    def motility(self) -> Expr:
        """The factor of the flux that belongs to the cell that is left."""
        return ONE

    def fourier_symbol(self, wavenumbers: Array, coefficient: float, dimensions: int) -> Array:
        """What it multiplies a wave by, at a coefficient that is the same everywhere."""
        return np.asarray(-coefficient * np.square(wavenumbers))

    def mapped(self, change: Callable[[Expr], Expr]) -> Self:
        unset = self.coefficient is None
        return self if unset else replace(self, coefficient=change(self.coefficient))


class Fickian(Transport):
    """div(m grad n): down the gradient of density."""

    text, latex = "div({M}*grad({n}))", r"\nabla \cdot ({M} \nabla {n})"

    @property
    def conductivity(self) -> Expr:
        return self.coefficient


class Departure(Transport):
    """laplace(m n), the Fokker-Planck form: conditions in a cell set how soon it is left."""

    text, latex = "laplace({M}*{n})", r"\nabla^2 ({M} {n})"
    features = (DEPARTURE,)

    @property
    def motility(self) -> Expr:
        return self.coefficient


class KernelShape(Protocol):
    def transform(self, wavenumbers: Array, dimensions: int) -> Array:
        """The kernel's Fourier transform, at a standard deviation of 1."""


@dataclass(frozen=True)
class KernelDispersal(Transport):
    """Offspring land once, around their parents. The kernel is chosen when a model is laid out."""

    kernel: KernelShape | None = None
    text = "disperse({n}, with standard deviation {M})"
    latex = r"\operatorname{{disperse}}_{{{M}}}({n})"

    def fourier_symbol(self, wavenumbers: Array, coefficient: float, dimensions: int) -> Array:
        assert self.kernel is not None
        return self.kernel.transform(wavenumbers * coefficient, dimensions)


MOVEMENTS: dict[str, type[Transport]] = {"fickian": Fickian, "departure": Departure}
"""By the name that a model's `movement` gives."""

"""The closed forms for coexistence under interference of Schreiber et al. (2019)."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Subject, community_of
from spatialri.analysis.theory.structure import Crowded, crowded_pair
from spatialri.analysis.theory.wording import figure, paragraph, point
from spatialri.errors import InputError
from spatialri.wording import listed

_INSTEAD = "sr.equilibria, which finds the coexistence points of any model"


@dataclass(frozen=True)
class Root:
    """An equilibrium of both species."""

    frequency: float
    stable: bool
    density: tuple[float, float] | None
    """None in the limit of high fecundity, where it is infinite."""


@dataclass(frozen=True)
class Cubic:
    """A polynomial in y = n_1 / n_2 that is positive where the first species gains."""

    coefficients: tuple[float, ...]
    """c_0 to c_3."""
    discriminant: float
    roots: tuple[Root, ...]

    @property
    def coexistence(self) -> bool:
        return any(root.stable for root in self.roots)


@dataclass(frozen=True)
class Condition:
    """Met if the burden of competition and interference is below the advantage in fecundity."""

    burden: float
    advantage: float
    met: bool


@dataclass(frozen=True, eq=False, repr=False)
class CoexistenceConditions(Answer):
    species: tuple[str, ...]
    parameters: dict[str, tuple[float, ...]]
    """lam, alpha, beta and b, as read from the formulas."""
    niche_overlap: float
    necessary: tuple[Condition, ...]
    """Eq. 4, in its general form, for each species. It assumes high fecundity."""
    cubic: Cubic
    """Eq. 9, the limit of high fecundity."""
    exact: Cubic
    """Its counterpart at the model's own fecundity."""

    @property
    def coexistence(self) -> bool:
        return self.exact.coexistence

    def summary(self) -> dict[str, Any]:
        cubics = {"cubic": self.cubic, "exact": self.exact}
        return {
            "species": self.species,
            "parameters": self.parameters,
            "niche_overlap": self.niche_overlap,
            "necessary": [asdict(condition) for condition in self.necessary],
            **{k: asdict(c) | {"coexistence": c.coexistence} for k, c in cubics.items()},
            "coexistence": self.coexistence,
        }

    def __str__(self) -> str:
        necessary = listed(
            f"{figure(c.burden)} < {figure(c.advantage)} for {name} ({'not ' * (not c.met)}met)"
            for name, c in zip(self.species, self.necessary, strict=True)
        )
        terms = zip(self.cubic.coefficients[::-1], (" y^3", " y^2", " y", ""), strict=True)
        cubic = " + ".join(figure(c) + power for c, power in terms).replace("+ -", "- ")
        stable = [point(root.density or ()) for root in self.exact.roots if root.stable]
        differs = "however, " if self.coexistence != self.cubic.coexistence else ""
        verdict = f"they coexist stably at {stable[0]}" if stable else "no coexistence is stable"
        return paragraph(
            [
                f"Niche overlap in competition alone is {figure(self.niche_overlap)}.",
                f"At high fecundity, coexistence needs {necessary}.",
                f"The cubic in y = n_1 / n_2 is {cubic}, with discriminant "
                f"{figure(self.cubic.discriminant)}: at high fecundity coexistence is "
                f"{'possible' if self.cubic.coexistence else 'impossible'}.",
                f"At the model's own fecundity, {differs}{verdict}.",
            ]
        )


@dataclass(frozen=True, eq=False, repr=False)
class SymmetricThreshold(Answer):
    interference: float
    niche_overlap: float
    fecundity: float
    criterion: float
    """The left side of eq. 6, which is negative where coexistence is stable."""
    coexistence: bool
    critical_interference: float | None
    """Coexistence needs less than this. None if no interference is weak enough."""
    critical_overlap: float | None
    high_fecundity_interference: float | None
    """The same threshold from rho + b + 3 rho b = 1."""

    def summary(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        if self.critical_interference is None or self.high_fecundity_interference is None:
            return (
                f"With a niche overlap of {figure(self.niche_overlap)}, these equal species have "
                "no stable coexistence however weak the interference."
            )
        return paragraph(
            [
                f"These equal species can coexist while b < {self.critical_interference:.6g} "
                f"({self.high_fecundity_interference:.6g} at high fecundity).",
                f"Here b = {self.interference:g}, so they can{'' if self.coexistence else 'not'}.",
            ]
        )


def coexistence_conditions(model: Subject, space: Any = None) -> CoexistenceConditions:
    """The necessary conditions, and the cubic with its discriminant and roots.

    They hold where births per death are lam n_i / (n_i + b n_j) / (1 + alpha n_i + beta n_j).
    """
    community = community_of(model, space)
    pair, b = _interfering(community, "The cubic for coexistence")
    lam, alpha, beta = ([getattr(s, name) for s in pair] for name in ("fecundity", "own", "other"))
    necessary = []
    for i, j in ((0, 1), (1, 0)):
        burden, advantage = beta[i] / alpha[i] + b[i], lam[i] * alpha[j] / (lam[j] * alpha[i])
        necessary.append(Condition(float(burden), float(advantage), burden < advantage))
    named = {"lam": lam, "alpha": alpha, "beta": beta, "b": b}
    return CoexistenceConditions(
        community.species,
        {name: tuple(map(float, values)) for name, values in named.items()},
        math.sqrt(beta[0] * beta[1] / (alpha[0] * alpha[1])),
        tuple(necessary),
        _cubic(pair, b, exact=False),
        _cubic(pair, b, exact=True),
    )


def symmetric_threshold(model: Subject, space: Any = None) -> SymmetricThreshold:
    """Eq. 6: how much interference two equal species can bear, at any fecundity."""
    what = "The symmetric threshold"
    (first, second), (b, other_b) = _interfering(community_of(model, space), what)
    lam, rho = first.fecundity, first.other / first.own
    values = {
        "fecundity": (lam, second.fecundity),
        "competition from conspecifics": (first.own, second.own),
        "competition from heterospecifics": (first.other, second.other),
        "interference": (b, other_b),
    }
    if unequal := [name for name, pair in values.items() if not math.isclose(*pair, rel_tol=1e-12)]:
        raise InputError(
            f"{what} is for two equal species, and these differ in {listed(unequal)}. Use "
            "sr.theory.coexistence_conditions."
        )
    criterion = lam * (3 * rho * b + rho + b - 1) + (1 - rho) * (1 + b) ** 2
    critical = limit = overlap = None
    if rho < 1:
        # The positive root of the criterion in b, in the form that does not cancel.
        slope, deficit = 2 * (1 - rho) + lam * (3 * rho + 1), (1 - rho) * (lam - 1)
        critical = 2 * deficit / (slope + math.sqrt(slope**2 + 4 * (1 - rho) * deficit))
        limit = float((1 - rho) / (1 + 3 * rho))
    if (room := lam * (1 - b) - (1 + b) ** 2) > 0:
        overlap = float(room / (room + 4 * lam * b))
    stable = lam > 1 + b and criterion < 0
    return SymmetricThreshold(
        float(b), float(rho), float(lam), float(criterion), stable, critical, overlap, limit
    )


def _interfering(community: Any, what: str) -> tuple[tuple[Crowded, Crowded], list[Fraction]]:
    pair, strengths = crowded_pair(community, what, _INSTEAD), []
    for name, species in zip(community.species, pair, strict=True):
        if species.interference is None:
            raise InputError(
                f"{what} needs a mating success of n_i / (n_i + b n_j), and that of {name} has "
                f"another form. Use {_INSTEAD}."
            )
        strengths.append(species.interference)
    return pair, strengths


def _cubic(pair: tuple[Crowded, Crowded], b: list[Fraction], exact: bool) -> Cubic:
    """Where both species' balances, each solved for n_2 at a given y, agree."""
    first, second = pair
    symbol = sympy.Symbol("y")

    def line(constant: Any, slope: Any) -> Any:
        return sympy.Poly([slope, constant], symbol, domain=sympy.QQ)

    suitors = line(b[0], 1), line(1, b[1])
    crowding = line(first.other, first.own), line(second.own, second.other)
    surplus = [line(0, first.fecundity), line(second.fecundity, 0)]
    if exact:
        surplus = [births - needed for births, needed in zip(surplus, suitors, strict=True)]
    gain = surplus[0] * suitors[1] * crowding[1] - surplus[1] * suitors[0] * crowding[0]
    c0, c1, c2, c3 = (gain.nth(power) for power in range(4))
    discriminant = (
        18 * c0 * c1 * c2 * c3 - 4 * c2**3 * c0 + (c2 * c1) ** 2 - 4 * c3 * c1**3
    ) - 27 * (c3 * c0) ** 2
    roots = []
    for y, multiplicity in _positive_roots(gain):
        stable = bool(multiplicity % 2 and gain.diff((symbol, multiplicity)).eval(y) < 0)
        density = surplus[0].eval(y) / (suitors[0] * crowding[0]).eval(y)
        if density > 0:
            densities = (float(y * density), float(density)) if exact else None
            roots.append(Root(float(y / (1 + y)), stable, densities))
    return Cubic(
        tuple(np.array([c0, c1, c2, c3], float).tolist()), float(discriminant), tuple(roots)
    )


def _positive_roots(polynomial: Any) -> list[tuple[Any, int]]:
    """Isolated exactly, so that a close pair beside a threshold is neither lost nor invented."""
    if polynomial.is_zero:
        return []
    brackets = polynomial.intervals(eps=sympy.Rational(1, 10**30), inf=0, fast=True)
    return [((low + high) / 2, count) for (low, high), count in brackets if high > 0]

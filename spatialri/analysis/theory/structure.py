"""Recognise the structure of a model from its formulas, in exact arithmetic."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy.polys.polyerrors import CoercionFailed

from spatialri.analysis.theory.community import Community
from spatialri.errors import InputError
from spatialri.model.numeric import evaluate
from spatialri.model.symbols import Expr, Where
from spatialri.space.system import System


class Ratios:
    """Formulas as ratios of polynomials in the densities, with rational coefficients."""

    def __init__(self, system: System) -> None:
        self.field, *self.densities = sympy.field(system.densities, sympy.QQ)
        self.constants = {symbol: _exact(value) for symbol, value in system.constants.items()}

    def of(self, formula: Expr) -> Any:
        """None if the formula is no such ratio."""
        try:
            return self.field.from_expr(_rational(sympy.S(formula.xreplace(self.constants))))
        except (ValueError, CoercionFailed, ZeroDivisionError):
            return None

    def linear(self, ratio: Any) -> list[Fraction] | None:
        """The constant and the coefficient of each density; None if the ratio is not linear."""
        if ratio is None or not ratio.denom.is_ground or not ratio.numer.is_linear:
            return None
        parts = [ratio.numer.coeff(term) for term in (1, *self.field.ring.gens)]
        return [_fraction(part / ratio.denom.LC) for part in parts]

    def when_sparse(self, ratio: Any) -> Any:
        """The leading part of the ratio as all densities shrink together."""
        return self.field(_lowest(ratio.numer)) / self.field(_lowest(ratio.denom))


@dataclass(frozen=True)
class Crowded:
    """A species whose births per death are fecundity M / (1 + own n_i + other n_j).

    Mating success M depends on frequency alone, and is 1 without heterospecifics.
    """

    fecundity: Fraction
    own: Fraction
    other: Fraction
    lost_when_rare: Fraction
    """1 - M as the species' frequency tends to 0."""
    interference: Fraction | None
    """b, if M = n_i / (n_i + b n_j)."""


def crowded_pair(community: Community, what: str, instead: str) -> tuple[Crowded, Crowded]:
    community.require_pair(what)
    system = community.formulas(what)

    def refusal(reason: str) -> InputError:
        return InputError(
            f"{what} needs births per death of the form fecundity x mating success / "
            f"(1 + alpha n_i + beta n_j), and {reason}. Use {instead}."
        )

    if community.fields:
        raise refusal(f"this model competes through {community.fields[0]}")
    ratios, pair = Ratios(system), []
    for index, variable in enumerate(system.species):
        births, deaths = ratios.of(variable.birth), ratios.of(variable.death)
        found = _crowded(ratios, births / deaths, index) if births and deaths else None
        if found is None:
            raise refusal(f"those of {variable.name} have another")
        if community.generations:
            dying = ratios.linear(deaths)
            if dying is None or any(dying[1:]) or not 0 < dying[0] <= 1:
                raise refusal(f"a fixed chance of dying, which {variable.name} does not have")
        elif (dying := ratios.linear(ratios.when_sparse(deaths))) is None or dying[0] <= 0:
            raise refusal(f"a death rate when sparse, which {variable.name} does not have")
        if found.fecundity <= 1 or not found.own:
            fate = "dies out" if found.fecundity <= 1 else "grows without end"
            raise InputError(
                f"{what} needs each species to have an equilibrium alone, and {variable.name} "
                f"{fate}. Use {instead}."
            )
        pair.append(found)
    return pair[0], pair[1]


def _crowded(ratios: Ratios, fitness: Any, index: int) -> Crowded | None:
    sparse = ratios.when_sparse(fitness)
    crowding, fecundity = ratios.linear(sparse / fitness), _alone(sparse, index)
    if crowding is None or min(crowding) < 0 or not fecundity:
        return None
    rare = _alone(sparse, 1 - index)
    if rare is None or _degree(sparse.numer) != _degree(sparse.denom):
        return None
    encounters = ratios.linear(ratios.densities[index] / sparse)
    interference = None if encounters is None else encounters[2 - index] * fecundity
    if rare < 0 or (interference or 0) < 0:
        return None
    own, other = crowding[1 + index], crowding[2 - index]
    return Crowded(fecundity, own, other, 1 - rare / fecundity, interference)


def _alone(ratio: Any, index: int) -> Fraction | None:
    """The value where one species has density 1 and the other is absent."""
    above, below = (
        part(*np.eye(2, dtype=int)[index].tolist()) for part in (ratio.numer, ratio.denom)
    )
    return _fraction(above / below) if below else None


def _degree(polynomial: Any) -> int:
    return int(min(map(sum, polynomial.monoms())))


def _lowest(polynomial: Any) -> Any:
    degree = _degree(polynomial)
    return polynomial.ring({m: c for m, c in polynomial.terms() if sum(m) == degree})


def _fraction(value: Any) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


def _exact(value: float) -> Expr:
    """The decimal that the user typed."""
    return sympy.Rational(repr(float(value)))


def _rational(formula: Expr) -> Expr:
    """With every part that has no density worked out, such as exp(-0.1)."""
    if formula.is_Rational or formula.is_Symbol:
        return formula
    if not formula.free_symbols:
        value = float(evaluate(formula, {}))
        if not np.isfinite(value):
            raise ValueError(value)
        return _exact(value)
    if isinstance(formula, Where) and not formula.args[0].free_symbols:
        return _rational(formula.args[1 if _rational(formula.args[0]) else 2])
    return formula.func(*map(_rational, formula.args))

"""Published closed forms, for the models whose formulas have the form that they need.

The form is recognised in exact rational arithmetic. The conditions for coexistence are eqs. 4, 6
and 9 of Schreiber et al. (2019), and that for exclusion is eq. 5 of Iritani and Noriyuki (2021).
The reduction to Lotka-Volterra is eq. 3 and Box 1 of Yamamichi et al. (2023).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

import numpy as np
import sympy
from sympy.polys.fields import FracElement
from sympy.polys.polyerrors import CoercionFailed
from sympy.polys.rings import PolyElement

from spatialri.analysis.theory.community import (
    EVEN_ONLY,
    PAIR_ONLY,
    WORST_CONDITION,
    Community,
    Subject,
    community_of,
    theory_support,
)
from spatialri.analysis.theory.invasion import CAN_BE_RARE, calm_invasion
from spatialri.analysis.theory.results import (
    CoexistenceConditions,
    Condition,
    Criterion,
    Cubic,
    Exclusion,
    Reduction,
    Root,
    SymmetricThreshold,
)
from spatialri.errors import InputError
from spatialri.model.features import FIELDS, GENERATIONS
from spatialri.model.model import Model
from spatialri.model.numeric import evaluate
from spatialri.model.symbols import Expr, Where
from spatialri.model.term import Term
from spatialri.model.terms import LotkaVolterra
from spatialri.model.terms.formulas import Formulas, names_used
from spatialri.numerics import Array
from spatialri.space.landscape import Landscape
from spatialri.wording import listed

_INSTEAD = "sr.equilibria, which finds the coexistence points of any model"
_USE_INVASION = "Use sr.theory.invasion or sr.theory.niche_difference."
_DIRECT = PAIR_ONLY | {FIELDS: f"It needs species that compete directly. Use {_INSTEAD}."}
_CONTINUOUS = {GENERATIONS: f"It is in continuous time. {_USE_INVASION}"}
COEXISTENCE_CONDITIONS = theory_support("theory.coexistence_conditions", _DIRECT, EVEN_ONLY)
SYMMETRIC_THRESHOLD = theory_support("theory.symmetric_threshold", _DIRECT, EVEN_ONLY)
EXCLUSION = theory_support("theory.exclusion", PAIR_ONLY, CAN_BE_RARE, structured=True)
LOTKA_VOLTERRA = theory_support("theory.lotka_volterra", _CONTINUOUS, EVEN_ONLY)

_LOCAL_SLOTS = ("birth", "birth_factor", "death", "death_factor", "crowding_factor", "field")
_MOST_SPECIES_FOR_SUBSETS = 12
_EQUAL = 1e-12


class Ratios:
    """Formulas as ratios of polynomials in the densities, with rational coefficients."""

    def __init__(self, community: Community) -> None:
        self.field, *self.densities = sympy.field(community.densities, sympy.QQ)
        self.constants = {symbol: _exact(value) for symbol, value in community.values_in(0).items()}

    def of(self, formula: Expr) -> FracElement | None:
        """None if the formula is no such ratio."""
        try:
            return self.field.from_expr(_rational(sympy.S(formula.xreplace(self.constants))))
        except (ValueError, CoercionFailed, ZeroDivisionError):
            return None

    def linear(self, ratio: FracElement | None) -> list[Fraction] | None:
        """The constant and the coefficient of each density; None if the ratio is not linear."""
        if ratio is None or not ratio.denom.is_ground or not ratio.numer.is_linear:
            return None
        parts = [ratio.numer.coeff(term) for term in (1, *self.field.ring.gens)]
        return [_fraction(part / ratio.denom.LC) for part in parts]

    def when_sparse(self, ratio: FracElement) -> FracElement:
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


def _crowded_pair(community: Community, what: str, instead: str) -> tuple[Crowded, Crowded]:
    def refusal(reason: str) -> InputError:
        return InputError(
            f"{what} needs births per death of the form fecundity x mating success / "
            f"(1 + alpha n_i + beta n_j), and {reason}. Use {instead}."
        )

    if community.stages:
        raise refusal("this model has stages")
    if community.fields:
        raise refusal(f"this model competes through {community.fields[0]}")
    if len(community.shares) > 1:
        raise refusal("here they vary over the landscape")
    ratios, pair = Ratios(community), []
    for index, name in enumerate(community.names):
        births = ratios.of(community.formulas("gain")[index])
        deaths = ratios.of(community.formulas("death")[index])
        found = _crowded(ratios, births / deaths, index) if births and deaths else None
        if found is None:
            raise refusal(f"those of {name} have another")
        if community.generations:
            dying = ratios.linear(deaths)
            if dying is None or any(dying[1:]) or not 0 < dying[0] <= 1:
                raise refusal(f"a fixed chance of dying, which {name} does not have")
        elif (dying := ratios.linear(ratios.when_sparse(deaths))) is None or dying[0] <= 0:
            raise refusal(f"a death rate when sparse, which {name} does not have")
        if found.fecundity <= 1 or not found.own:
            fate = "dies out" if found.fecundity <= 1 else "grows without end"
            raise InputError(
                f"{what} needs each species to have an equilibrium alone, and {name} "
                f"{fate}. Use {instead}."
            )
        pair.append(found)
    return pair[0], pair[1]


def _crowded(ratios: Ratios, fitness: FracElement, index: int) -> Crowded | None:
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


def _alone(ratio: FracElement, index: int) -> Fraction | None:
    """The value where one species has density 1 and the other is absent."""
    above, below = ratio.numer(1 - index, index), ratio.denom(1 - index, index)
    return _fraction(above / below) if below else None


def _degree(polynomial: PolyElement) -> int:
    return int(min(map(sum, polynomial.monoms())))


def _lowest(polynomial: PolyElement) -> PolyElement:
    degree = _degree(polynomial)
    return polynomial.ring({m: c for m, c in polynomial.terms() if sum(m) == degree})


def _fraction(value: sympy.Rational) -> Fraction:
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


def coexistence_conditions(model: Subject, space: Landscape | None = None) -> CoexistenceConditions:
    """The necessary conditions for two species to coexist, and the cubic for their equilibria.

    They hold where births per death are lam n_i / (n_i + b n_j) / (1 + alpha n_i + beta n_j).

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape, over which the rates must not vary.

    Returns:
        The `necessary` conditions, the `cubic` at high fecundity and its `exact` counterpart.
    """
    community = community_of(model, space, COEXISTENCE_CONDITIONS)
    pair, b = _interfering(community, "The cubic for coexistence")
    lam, alpha, beta = ([getattr(s, name) for s in pair] for name in ("fecundity", "own", "other"))
    necessary = []
    for i, j in ((0, 1), (1, 0)):
        burden, advantage = beta[i] / alpha[i] + b[i], lam[i] * alpha[j] / (lam[j] * alpha[i])
        necessary.append(Condition(float(burden), float(advantage), burden < advantage))
    named = {"lam": lam, "alpha": alpha, "beta": beta, "b": b}
    return CoexistenceConditions(
        community.species_names,
        {name: tuple(map(float, values)) for name, values in named.items()},
        math.sqrt(beta[0] * beta[1] / (alpha[0] * alpha[1])),
        tuple(necessary),
        _cubic(pair, b, exact=False),
        _cubic(pair, b, exact=True),
        remarks=community.left_out,
    )


def symmetric_threshold(model: Subject, space: Landscape | None = None) -> SymmetricThreshold:
    """How much interference two equal species can bear, at any fecundity.

    The model must have the form that `coexistence_conditions` needs.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape, over which the rates must not vary.

    Returns:
        The `critical_interference` and `critical_overlap`, and whether they allow `coexistence`.
    """
    community, what = community_of(model, space, SYMMETRIC_THRESHOLD), "The symmetric threshold"
    (first, second), (b, other_b) = _interfering(community, what)
    lam, rho = first.fecundity, first.other / first.own
    values = {
        "fecundity": (lam, second.fecundity),
        "competition from conspecifics": (first.own, second.own),
        "competition from heterospecifics": (first.other, second.other),
        "interference": (b, other_b),
    }
    unequal = [name for name, pair in values.items() if not math.isclose(*pair, rel_tol=_EQUAL)]
    if unequal:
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
    given = float(b), float(rho), float(lam), float(criterion)
    return SymmetricThreshold(*given, stable, critical, overlap, limit, remarks=community.left_out)


def _interfering(community: Community, what: str) -> tuple[tuple[Crowded, Crowded], list[Fraction]]:
    pair, strengths = _crowded_pair(community, what, _INSTEAD), []
    for name, species in zip(community.species_names, pair, strict=True):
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

    def line(constant: Fraction | int, slope: Fraction | int) -> sympy.Poly:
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
    return Cubic(tuple(map(float, (c0, c1, c2, c3))), float(discriminant), tuple(roots))


def _positive_roots(polynomial: sympy.Poly) -> list[tuple[sympy.Rational, int]]:
    """Isolated exactly, so that a close pair beside a threshold is neither lost nor invented."""
    if polynomial.is_zero:
        return []
    brackets = polynomial.intervals(eps=sympy.Rational(1, 10**30), inf=0, fast=True)
    return [((low + high) / 2, count) for (low, high), count in brackets if high > 0]


def exclusion(model: Subject, space: Landscape | None = None) -> Exclusion:
    """Whether each of two species, alone, keeps the other out.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        Whether each is `stable`, with the closed-form `criteria` where they hold.
    """
    community = community_of(model, space, EXCLUSION)
    names, rates, stable = community.species_names, calm_invasion(community), []
    for name, invades in zip(names, rates.invades[::-1], strict=True):
        persists = any(name in attempt.residents for attempt in rates.attempts)
        stable.append(persists and (None if invades is None else not invades))
    if community.hybrids:
        reason = "The closed form does not hold with hybrids. Use the invasion rates."
        return Exclusion(names, tuple(stable), None, reason, remarks=community.left_out)
    try:
        first, second = _crowded_pair(community, "The closed form", "the invasion rates")
    except InputError as error:
        return Exclusion(names, tuple(stable), None, str(error), remarks=rates.remarks)
    criteria = _criterion(first, second), _criterion(second, first)
    return Exclusion(names, tuple(stable), criteria, None, remarks=rates.remarks)


def _criterion(resident: Crowded, rival: Crowded) -> Criterion:
    r, c = rival.fecundity, rival.lost_when_rare
    b = rival.other * (resident.fecundity - 1) / resident.own / (r - 1)
    critical = float((1 - b) * (r - 1) / r) if b <= 1 else None
    return Criterion(float(b), float(c), float(r), float(b + c * r / (r - 1)), critical)


def lotka_volterra(model: Subject, space: Landscape | None = None) -> Reduction:
    """The Lotka-Volterra model that is left when resources and predators are fast.

    This works for any number of species and fields whose per-capita growth is linear in density.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape, over which the rates must not vary.

    Returns:
        `r` per unit of time, `alpha` per unit of density, and a `model` that can be run.
    """
    community = community_of(model, space, LOTKA_VOLTERRA)
    count, table = community.species, _linear_growth(community)
    # Columns are the constant, the species and then the fields.
    direct, through = table[:, : count + 1], table[:, count + 1 :]
    balance = _balance(community, direct[count:, :], through[count:, :])
    growth = np.array(direct[:count, :] + through[:count, :] * balance, dtype=float)
    names, levels = community.species_names, np.array(balance, dtype=float).reshape(-1, count + 1)
    r = growth[:, 0]
    for name, row in zip(names, growth, strict=True):
        if row[0] <= 0:
            raise _refusal(f"{name} does not grow even when alone (r = {row[0]:.5g})")
        if (row[1:] > 0).any():
            helper = names[int(row[1:].argmax())]
            raise _refusal(f"{name} gains from {helper}, which is not competition")
    alpha = -growth[:, 1:] / r[:, None] + 0.0
    movement, remarks = _movement(community)
    exhausted = _exhausted(community, alpha, levels)
    if exhausted:
        remarks.append(
            f"It does not hold throughout: {listed(exhausted)} would be negative at one of its "
            "equilibria, and in the full model runs out. Use sr.theory.invasion on the full model."
        )
    remarks += community.left_out
    reduced = Model(
        (LotkaVolterra(r=r.tolist(), alpha=alpha.tolist()), *movement),
        list(names),
        movement=community.model.movement,
        name=f"{community.model.name or 'model'} as Lotka-Volterra",
    )
    return Reduction(names, community.fields, r, alpha, reduced, exhausted, remarks=tuple(remarks))


def _refusal(reason: str) -> InputError:
    return InputError(f"The reduction to Lotka-Volterra does not apply: {reason}. {_USE_INVASION}")


def _linear_growth(community: Community) -> sympy.Matrix:
    ratios, rows = Ratios(community), []
    for name, growth in zip(community.names, community.formulas("growth"), strict=True):
        if (row := ratios.linear(ratios.of(growth))) is None:
            raise _refusal(f"the per-capita growth of {name} is not linear in densities")
        rows.append(row)
    return sympy.Matrix(rows)


def _balance(community: Community, direct: sympy.Matrix, own: sympy.Matrix) -> sympy.Matrix:
    """Each field's resting level, as a constant and a coefficient of each species' density."""
    if not community.fields:
        return sympy.zeros(0, community.species + 1)
    if own.to_DM().to_field().det() == 0:
        raise _refusal(f"{listed(community.fields)} have no single balance of their own")
    balance = -own.LUsolve(direct)
    # Fast fields only follow their balance if it attracts them.
    levels, slopes = np.array(balance, dtype=float), np.array(own, dtype=float)
    level = abs(levels[:, 0] if levels[:, 0].all() else levels.sum(axis=1))
    if (np.linalg.eigvals(np.where(level > 0, level, 1.0)[:, None] * slopes).real >= 0).any():
        raise _refusal(f"{listed(community.fields)} do not return to their balance")
    return balance


def _exhausted(community: Community, alpha: Array, levels: Array) -> tuple[str, ...]:
    count = community.species
    sizes = range(1, count + 1) if count <= _MOST_SPECIES_FOR_SUBSETS else (1, count - 1, count)
    negative = levels[:, 0] < 0
    for present in (list(some) for size in sizes for some in combinations(range(count), size)):
        among = alpha[np.ix_(present, present)]
        if np.linalg.cond(among) < WORST_CONDITION:
            density = np.linalg.solve(among, np.ones(len(present)))
            if (density > 0).all():
                level = levels[:, 0] + levels[:, 1:][:, present] @ density
                negative |= level < -_EQUAL * abs(levels[:, 0])
    return tuple(name for name, gone in zip(community.fields, negative, strict=True) if gone)


def _movement(community: Community) -> tuple[list[Term], list[str]]:
    """The terms that move the species, and what the reduced model lacks in space."""
    terms: list[Term] = []
    remarks = []
    for term in community.model.terms:
        if isinstance(term, Formulas):
            if "mobility" in term.slots:
                slots = {"mobility": term.slots["mobility"]}
                used = names_used([slots, term.values])
                values = {name: value for name, value in term.values.items() if name in used}
                terms.append(Formulas(term.species, slots, values))
        elif _fills(term, "mobility"):
            if any(_fills(term, slot) for slot in _LOCAL_SLOTS):
                remarks.append(f"The reduced model lacks the mobility of the term {term.name}.")
            else:
                terms.append(term)
    values = {c.symbol: c.value for c in community.model.equations.coefficients}
    for field in community.model.equations.fields:
        mobility = sympy.S(field.transport.coefficient)
        if mobility != 0 and not (isinstance(m := values.get(mobility), float) and m == 0):
            remarks.append(f"In space it leaves out the movement of {field.name}.")
    return terms, remarks


def _fills(term: Term, slot: str) -> bool:
    return getattr(type(term), slot) is not getattr(Term, slot)

"""The Lotka-Volterra model that is left when resources or predators are fast."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import sympy

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Community, Subject, community_of
from spatialri.analysis.theory.structure import Ratios
from spatialri.analysis.theory.wording import paragraph, point
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.term import Term
from spatialri.model.terms import LotkaVolterra
from spatialri.model.terms.formulas import Formulas, names_used
from spatialri.wording import listed

_WHAT = "The reduction to Lotka-Volterra"
_LOCAL_SLOTS = ("birth", "birth_factor", "death", "death_factor", "crowding_factor", "field")
_MOST_SPECIES_FOR_SUBSETS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Reduction(Answer):
    """dn_i/dt = r_i n_i (1 - sum alpha_ij n_j)."""

    species: tuple[str, ...]
    fields: tuple[str, ...]
    r: Array
    alpha: Array
    model: Model
    """With the species' own movement."""
    exhausted: tuple[str, ...]
    """Fields that would be negative at one of its equilibria, where it therefore fails."""
    caveats: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        names = ("species", "fields", "r", "alpha", "exhausted", "caveats")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        given = f"With {listed(self.fields)} fast, this" if self.fields else "This"
        rows = ", ".join(map(point, self.alpha))
        return paragraph(
            [
                f"{given} is Lotka-Volterra with r = {point(self.r)} and alpha = ({rows}).",
                *self.caveats,
            ]
        )


def lotka_volterra(model: Subject, space: Any = None) -> Reduction:
    """Put each further field at its balance, as in eq. 3 and Box 1 of Yamamichi et al. (2023).

    This works for any number of species and fields whose per-capita growth is linear in density.
    """
    community = community_of(model, space)
    count, table = community.count, _linear_growth(community)
    # Columns are the constant, the species and then the fields.
    direct, through = table[:, : count + 1], table[:, count + 1 :]
    balance = sympy.zeros(0, count + 1)
    if community.fields:
        if through[count:, :].to_DM().to_field().det() == 0:
            raise _refusal(f"{listed(community.fields)} have no single balance of their own")
        balance = -through[count:, :].LUsolve(direct[count:, :])
    growth = np.array(direct[:count, :] + through[:count, :] * balance, dtype=float)
    levels = np.array(balance, dtype=float).reshape(-1, count + 1)
    if community.fields:
        _require_restoring(community, np.array(through[count:, :], dtype=float), levels)
    r = growth[:, 0]
    for name, row in zip(community.species, growth, strict=True):
        if row[0] <= 0:
            raise _refusal(f"{name} does not grow even when alone (r = {row[0]:.5g})")
        if (row[1:] > 0).any():
            helper = community.species[int(row[1:].argmax())]
            raise _refusal(f"{name} gains from {helper}, which is not competition")
    alpha = -growth[:, 1:] / r[:, None] + 0.0
    movement, caveats = _movement(community)
    exhausted = _exhausted(community, alpha, levels)
    if exhausted:
        caveats.append(
            f"It does not hold throughout: {listed(exhausted)} would be negative at one of its "
            "equilibria, and in the full model runs out. Use sr.theory.invasion on the full model."
        )
    reduced = Model(
        (LotkaVolterra(r=r.tolist(), alpha=alpha.tolist()), *movement),
        list(community.species),
        movement=community.model.movement,
        name=f"{community.model.name or 'model'} as Lotka-Volterra",
    )
    return Reduction(
        community.species, community.fields, r, alpha, reduced, exhausted, tuple(caveats)
    )


def _refusal(reason: str) -> InputError:
    return InputError(
        f"{_WHAT} does not apply: {reason}. Use sr.theory.invasion or sr.theory.niche_difference."
    )


def _linear_growth(community: Community) -> Any:
    system = community.formulas(_WHAT)
    if community.generations:
        raise _refusal("it is in continuous time, and this model has generations")
    ratios, rows = Ratios(system), []
    for variable in system.variables:
        row = ratios.linear(ratios.of(variable.growth + variable.supply / variable.symbol))
        if row is None:
            raise _refusal(f"the per-capita growth of {variable.name} is not linear in densities")
        rows.append(row)
    return sympy.Matrix(rows)


def _require_restoring(community: Community, slopes: Array, levels: Array) -> None:
    """Fast fields only follow their balance if it attracts them."""
    level = abs(levels[:, 0] if levels[:, 0].all() else levels.sum(axis=1))
    if (np.linalg.eigvals(np.where(level > 0, level, 1.0)[:, None] * slopes).real >= 0).any():
        raise _refusal(f"{listed(community.fields)} do not return to their balance")


def _exhausted(community: Community, alpha: Array, levels: Array) -> tuple[str, ...]:
    count = community.count
    sizes = range(1, count + 1) if count <= _MOST_SPECIES_FOR_SUBSETS else (1, count - 1, count)
    negative = levels[:, 0] < 0
    for present in (list(some) for size in sizes for some in combinations(range(count), size)):
        among = alpha[np.ix_(present, present)]
        if np.linalg.cond(among) < 1e12:
            density = np.linalg.solve(among, np.ones(len(present)))
            if (density > 0).all():
                level = levels[:, 0] + levels[:, 1:][:, present] @ density
                negative |= level < -1e-12 * abs(levels[:, 0])
    return tuple(name for name, gone in zip(community.fields, negative, strict=True) if gone)


def _movement(community: Community) -> tuple[list[Term], list[str]]:
    """The terms that move the species, and what the reduced model lacks in space."""
    terms: list[Term] = []
    caveats = []
    for term in community.model.terms:
        if isinstance(term, Formulas):
            if "mobility" in term.slots:
                slots = {"mobility": term.slots["mobility"]}
                used = names_used([slots, term.values])
                values = {name: value for name, value in term.values.items() if name in used}
                terms.append(Formulas(term.species, slots, values))
        elif _fills(term, "mobility"):
            if any(_fills(term, slot) for slot in _LOCAL_SLOTS):
                caveats.append(f"The reduced model lacks the mobility of the term {term.name}.")
            else:
                terms.append(term)
    values = {c.symbol: c.value for c in community.model.equations.coefficients}
    for field in community.model.equations.fields:
        mobility = sympy.S(field.transport.coefficient)
        if mobility != 0 and not (isinstance(m := values.get(mobility), float) and m == 0):
            caveats.append(f"In space it leaves out the movement of {field.name}.")
    return terms, caveats


def _fills(term: Term, slot: str) -> bool:
    return getattr(type(term), slot) is not getattr(Term, slot)

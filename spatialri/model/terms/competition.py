"""Competition written directly in the species' densities."""

from __future__ import annotations

from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.model.term import Focal, Term

PAIRS = ("species", "species")


class LogisticCrowding(Term):
    """Deaths grow with the total density, whatever the species."""

    d = Parameter(1.0, "per-capita deaths at carrying capacity")
    K = Parameter(1.0, "carrying capacity", positive=True)

    def death(self, focal: Focal) -> Expr:
        return focal.d * (focal.conspecific_crowding + focal.heterospecifics) / focal.K


class LotkaVolterra(Term):
    """Births r and deaths r (d + sum alpha_ij n_j)."""

    r = Parameter(1.0, "intrinsic growth rate")
    alpha = Parameter({"own": 1.0, "other": 0.5}, "competition on row from column", per=PAIRS)
    d = Parameter(0.0, "background deaths, as a share of r")

    def birth(self, focal: Focal) -> Expr:
        return focal.r

    def death(self, focal: Focal) -> Expr:
        own = focal.alpha[focal] * focal.conspecific_crowding
        return focal.r * (focal.d + own + focal.weighted_heterospecifics(focal.alpha))


class BevertonHolt(Term):
    """Crowding divides fecundity: lam / (1 + alpha n_i + sum beta_ij n_j)."""

    lam = Parameter(100.0, "fecundity without crowding")
    alpha = Parameter(1.0, "competition from conspecifics")
    beta = Parameter(0.2, "competition from each other species", per=PAIRS, by_row=True)

    def birth(self, focal: Focal) -> Expr:
        own = focal.alpha * focal.conspecific_crowding
        return focal.lam / (1 + own + focal.weighted_heterospecifics(focal.beta))


class RelativeBevertonHolt(Term):
    """Beverton-Holt crowding in which a heterospecific counts as a share of a conspecific."""

    r = Parameter(25.0, "fecundity without crowding")
    v = Parameter(1.0, "strength of crowding")
    b = Parameter(0.3, "competition from a heterospecific, relative to a conspecific")

    def birth(self, focal: Focal) -> Expr:
        crowding = focal.conspecific_crowding + focal.b * focal.heterospecifics
        return focal.r / (1 + focal.v * crowding)

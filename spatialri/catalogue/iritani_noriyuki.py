"""Interference that conspecific sperm precedence only partly relieves."""

from __future__ import annotations

from spatialri.catalogue.entry import Entry, on_a_line
from spatialri.model import terms
from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.model.term import Focal, Term
from spatialri.model.terms.competition import beverton_holt


class RelativeBevertonHolt(Term):
    """Beverton-Holt crowding in which a heterospecific counts as a share of a conspecific."""

    r = Parameter(25.0, "fecundity without crowding")
    v = Parameter(1.0, "strength of crowding")
    b = Parameter(0.3, "competition from a heterospecific, relative to a conspecific")

    def birth(self, focal: Focal) -> Expr:
        return beverton_holt(focal, focal.r, focal.v, [focal.v * focal.b] * len(focal.species))


ENTRIES = (
    Entry(
        name="iritani-noriyuki",
        summary="Two matings per female, with conspecific sperm precedence",
        citation=(
            'Iritani, R. and Noriyuki, S. "Reproductive interference hampers species coexistence '
            'despite conspecific sperm precedence".'
        ),
        terms=(
            RelativeBevertonHolt(),
            terms.SpermPrecedence(c=0.5, p=[[0.4, 0.8], [0.4, 0.8]], q=[0.4, 0.8], activity=1),
            terms.Survival(survival=0),
        ),
        scenario=on_a_line(200.0, 800, until=100),
        shows="Each species invades the other's range, and X ends as the rarer. With c = 1 it is lost.",
        parameter_sets={"partial_overlap": {}, "full_overlap": {"c": 1}},
        times=("generations", "continuous"),
        species=("X", "Y"),
    ),
)

"""The costs of sexual and aggressive encounters, between species and within them."""

from __future__ import annotations

from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.model.term import Focal, Term, add

PAIRS = ("species", "species")


class FrequencyInterference(Term):
    """Only the share n_i / (n_i + sum b_ij n_j) of matings is with a conspecific."""

    counts_males = True
    b = Parameter(0.25, "interference suffered from each other species", per=PAIRS, by_row=True)

    def birth_factor(self, focal: Focal) -> Expr:
        return focal.n / (focal.n + focal.weighted_heterospecifics(focal.b))


class RefugeInterference(FrequencyInterference):
    """Frequency-dependent interference that a share of reproduction escapes."""

    p = Parameter(0.5, "share of reproduction in a refuge from interference", high=1.0)

    def birth_factor(self, focal: Focal) -> Expr:
        return focal.p + (1 - focal.p) * super().birth_factor(focal)


class DensityInterference(Term):
    """Interference that grows with the density of heterospecifics, not their frequency."""

    counts_males = True
    b = Parameter(0.25, "interference per heterospecific", per=PAIRS, by_row=True)

    def birth_factor(self, focal: Focal) -> Expr:
        return 1 / (1 + focal.weighted_heterospecifics(focal.b))


class SpermPrecedence(Term):
    """A female mates at most twice, and has offspring if either mate is a conspecific."""

    counts_males = True
    c = Parameter(0.5, "overlap of the reproductive niches", high=1.0)
    p = Parameter(0.5, "acceptance of a male (column) by a virgin (row)", per=PAIRS, high=1.0)
    q = Parameter(0.5, "acceptance of a conspecific male by a mated female", high=1.0)
    activity = Parameter(1.0, "mating activity of males", positive=True)

    def birth_factor(self, focal: Focal) -> Expr:
        suitors = [male.activity * male.n for male in focal.species]
        right = focal.p[focal] * suitors[focal]
        wrong = add(focal.p[male] * suitors[male] for male in focal.others)
        second_chance = focal.q * suitors[focal] / add(suitors)
        return 1 - focal.c + focal.c * (right + wrong * second_chance) / (right + wrong)


class HeterospecificMortality(Term):
    """Fights with heterospecifics multiply the death rate."""

    counts_males = True
    fighting = Parameter(1.0, "relative rise in deaths per heterospecific", per=PAIRS, by_row=True)

    def death_factor(self, focal: Focal) -> Expr:
        return 1 + focal.weighted_heterospecifics(focal.fighting)


class AdaptationLoad(Term):
    """Sexual conflict within a species makes its own crowding worse at high density."""

    e = Parameter(0.2, "rise in conspecific crowding per conspecific")

    def crowding_factor(self, focal: Focal) -> Expr:
        return 1 + focal.e * focal.n


class LocalMateCompetition(Term):
    """A rare species has mostly daughters, and a common one half sons."""

    k = Parameter(0.01, "density at which a quarter of the offspring are sons", positive=True)

    def birth_factor(self, focal: Focal) -> Expr:
        return 1 - focal.n / (focal.k + focal.n) / 2

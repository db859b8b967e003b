"""The built-in terms with fixed values, each beside its formula written again in NumPy."""

import math

import numpy as np

from spatialri import terms

A, C = np.array([[1.0, 0.5], [0.3, 0.9]]), np.array([[2.0, 1.1], [1.3, 2.4]])
H, P = np.array([[0.2, 0.4], [0.1, 0.3]]), np.array([[0.9, 0.3], [0.5, 0.7]])
B = np.array([0.1, 0.3])
NO_FIELDS = np.zeros(0)


def resources(handling):
    def rates(n, own, food):
        uptake = A / (1 + (A * handling) @ food)[:, None]
        return C * uptake @ food, 0.2, food * (1 - food - n @ uptake)

    return rates


def predators(n, own, hunters):
    return 1.0, own / 10 + hunters @ A, hunters * (0.5 * A @ n - hunters) / 0.1


# The terms; and births, deaths and the change of fields, from the densities, the conspecifics
# as they count in crowding, and the fields.
COMPETITION = {
    "logistic_crowding": (
        [terms.Birth(b=2), terms.LogisticCrowding(K=[1, 1.2])],
        lambda n, own, _: (2, (own + n[::-1]) / [1, 1.2], NO_FIELDS),
    ),
    "lotka_volterra": (
        [terms.LotkaVolterra(r=2, alpha=A, d=0.1)],
        lambda n, own, _: (2, 2 * (0.1 + [1, 0.9] * own + [0.5, 0.3] * n[::-1]), NO_FIELDS),
    ),
    "beverton_holt": (
        [terms.BevertonHolt(lam=5, alpha=2, beta=[0.2, 0.6]), terms.Death(d=0.5)],
        lambda n, own, _: (5 / (1 + 2 * own + [0.2, 0.6] * n[::-1]), 0.5, NO_FIELDS),
    ),
    "relative_beverton_holt": (
        [terms.RelativeBevertonHolt(r=5, v=2, b=0.3), terms.Survival(survival=0.5)],
        lambda n, own, _: (5 / (1 + 2 * own + 0.6 * n[::-1]), 0.5, NO_FIELDS),
    ),
    "resources": ([terms.Resources(a=A, c=C, d=0.2)], resources(0)),
    "holling_resources": ([terms.HollingResources(a=A, c=C, d=0.2, h=H)], resources(H)),
    "apparent_competition": ([terms.ApparentCompetition(a=A)], predators),
}
WITHOUT_CROWDING = ("resources", "holling_resources")


def mated(n):
    """The chance that one of a female's two mates is a conspecific."""
    met = n * [1, 2] / (n @ [1, 2])
    first = P.diagonal() * met / (P @ met)
    return first + (1 - first) * [0.4, 0.8] * met


# The term, and its factors on births, deaths and own crowding.
INTERFERENCE = {
    "frequency_interference": (
        terms.FrequencyInterference(b=B),
        lambda n: (n / (n + B * n[::-1]), 1, 1),
    ),
    "refuge_interference": (
        terms.RefugeInterference(b=B, p=0.3),
        lambda n: (0.3 + 0.7 * n / (n + B * n[::-1]), 1, 1),
    ),
    "density_interference": (
        terms.DensityInterference(b=B),
        lambda n: (1 / (1 + B * n[::-1]), 1, 1),
    ),
    "sperm_precedence": (
        terms.SpermPrecedence(c=0.6, p=P, q=[0.4, 0.8], activity=[1, 2]),
        lambda n: (0.4 + 0.6 * mated(n), 1, 1),
    ),
    "local_mate_competition": (
        terms.LocalMateCompetition(k=0.2),
        lambda n: (1 - n / (2 * (0.2 + n)), 1, 1),
    ),
    "heterospecific_mortality": (
        terms.HeterospecificMortality(fighting=B),
        lambda n: (1, 1 + B * n[::-1], 1),
    ),
    "adaptation_load": (terms.AdaptationLoad(e=B), lambda n: (1, 1, 1 + B * n)),
}
IDLE_COMPETITION = [
    terms.Birth(b=1),
    terms.Death(d=0),
    terms.Survival(survival=1),
    terms.LogisticCrowding(d=0),
    terms.LotkaVolterra(r=1, alpha=0),
    terms.BevertonHolt(lam=1, alpha=0, beta=0),
    terms.RelativeBevertonHolt(r=1, v=0),
]
IDLE_INTERFERENCE = {
    "frequency_interference": terms.FrequencyInterference(b=0),
    "refuge_interference": terms.RefugeInterference(p=1),
    "density_interference": terms.DensityInterference(b=0),
    "sperm_precedence": terms.SpermPrecedence(c=0),
    "local_mate_competition": terms.LocalMateCompetition(k=1e30),
    "heterospecific_mortality": terms.HeterospecificMortality(fighting=0),
    "adaptation_load": terms.AdaptationLoad(e=0),
}
PAIRS = [
    (competition, interference)
    for competition in COMPETITION
    for interference in INTERFERENCE
    if interference != "adaptation_load" or competition not in WITHOUT_CROWDING
]


def expected_change(competition, *factors):
    def change(state):
        n, fields = state[:2], state[2:]
        births, deaths, load = (
            math.prod(same) for same in zip(*(f(n) for f in factors), strict=True)
        )
        birth, death, of_fields = COMPETITION[competition][1](n, n * load, fields)
        return np.concatenate([n * (birth * births - death * deaths), of_fields])

    return change

"""The built-in terms. Add one to a model with `+`."""

from spatialri.model.terms.competition import (
    BevertonHolt,
    LogisticCrowding,
    LotkaVolterra,
    RelativeBevertonHolt,
)
from spatialri.model.terms.food_web import ApparentCompetition, HollingResources, Resources
from spatialri.model.terms.genetics import Hybridisation, Trait
from spatialri.model.terms.interference import (
    AdaptationLoad,
    DensityInterference,
    FrequencyInterference,
    HeterospecificMortality,
    LocalMateCompetition,
    RefugeInterference,
    SpermPrecedence,
)
from spatialri.model.terms.life_cycles import Juveniles, SeedBank, Sexes, SterileMales
from spatialri.model.terms.movement import Dispersal, Escape, Mobility
from spatialri.model.terms.vital_rates import AlleeEffect, Birth, Death, Survival

__all__ = [
    "AdaptationLoad",
    "AlleeEffect",
    "ApparentCompetition",
    "BevertonHolt",
    "Birth",
    "Death",
    "DensityInterference",
    "Dispersal",
    "Escape",
    "FrequencyInterference",
    "HeterospecificMortality",
    "HollingResources",
    "Hybridisation",
    "Juveniles",
    "LocalMateCompetition",
    "LogisticCrowding",
    "LotkaVolterra",
    "Mobility",
    "RefugeInterference",
    "RelativeBevertonHolt",
    "Resources",
    "SeedBank",
    "Sexes",
    "SpermPrecedence",
    "SterileMales",
    "Survival",
    "Trait",
]

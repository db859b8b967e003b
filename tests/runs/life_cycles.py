"""A few models with life cycles, which tests share so that each compiles once."""

import tomllib

import numpy as np

import spatialri as sr
from spatialri.terms import SeedBank, SterileMales

PLANTS = sr.catalogue.get("schreiber")
BANK = PLANTS + SeedBank(germination=0.4, seed_survival=0.7)
STERILE = sr.Model.from_formulas(
    ["n"], birth="r", death="d + n", parameters={"r": 4, "d": 1}
) + SterileMales(sterile_death=0)
"""Sterile males that do not die wipe it out if there are more than (sqrt(r) - sqrt(d))^2 = 1."""
LARVAE = """
[model]
species = ["u", "v"]

[model.stages.larva]
death = ["0.1 + u.larva + 0.7*v.larva", "0.1 + v.larva + 0.7*u.larva"]
becomes = { adult = 0.5 }

[model.stages.adult]
offspring = { larva = ["4*u.adult / (u.adult + 0.2*v.adult)", "4*v.adult / (v.adult + 0.4*u.adult)"] }
death = 0.2
mobility = 1

[space]
size = [10]
cells = [40]

[initial.stages]
adult = ["20*(x < 5)", "20*(x >= 5)"]
"""  # noqa: E501
INSECTS = sr.Scenario.load(tomllib.loads(LARVAE)).model


def plants_alone(germination, survival=0.7, fecundity=100):
    """The dormant seeds and the plants of one species of BANK, at rest."""
    plants = germination * fecundity / (1 - survival * (1 - germination)) - 1
    return np.array([plants * (1 - germination) / germination, plants])

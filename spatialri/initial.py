"""Initial states: where each species starts, and at what density.

`density` sets each species' level: a number, formula or array, or a list with one per species.
Left out, it follows from the density that the species reaches alone.
"""

from spatialri.io.scenario.initial_table import file
from spatialri.space.initial import Contact, Patch, Random, density, uniform

__all__ = ["contact", "density", "file", "patch", "random", "uniform"]

contact, patch, random = Contact, Patch, Random

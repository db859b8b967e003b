"""The adapter to py-pde, and the independent engine that stands on it.

What both support is declared here, so that it can be checked without importing py-pde.
"""

from spatialri.model import features

_INSTEAD = "Use the engine spatialri."
SUPPORT = features.Support(
    "The engine py-pde",
    (*features.BASIC, features.STAGES, features.HYBRIDS),
    refuses={
        features.GENERATIONS: f"It solves differential equations only. {_INSTEAD}",
        features.ESTABLISHMENT: f"That needs generations. {_INSTEAD}",
        features.TRAITS: f"Its fields are densities, and a mean trait is none. {_INSTEAD}",
        features.DEMOGRAPHIC_NOISE: _INSTEAD,
        features.LONGITUDE_LATITUDE: "Use the engine spatialri, or project the map.",
        features.LETHAL_GROUND: _INSTEAD,
        features.FIXED_EDGES: _INSTEAD,
        features.EDGES_BY_SPECIES: _INSTEAD,
    },
)

"""The critical patch size, the critical nucleus, and the pinning of fronts."""

from spatialri.analysis.critical_size.nucleus import smallest_introduction
from spatialri.analysis.critical_size.patch import smallest_habitat
from spatialri.analysis.critical_size.results import Habitat, Introduction
from spatialri.analysis.pinning.depinning import pinning
from spatialri.analysis.pinning.results import Pinning

__all__ = [
    "Habitat",
    "Introduction",
    "Pinning",
    "pinning",
    "smallest_habitat",
    "smallest_introduction",
]

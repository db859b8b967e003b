"""The smallest habitat, the smallest introduction, and places that hold a front."""

from spatialri.analysis.thresholds.answers import Habitat, Introduction
from spatialri.analysis.thresholds.habitat import smallest_habitat
from spatialri.analysis.thresholds.introduction import smallest_introduction
from spatialri.analysis.thresholds.pinned import pinning
from spatialri.analysis.thresholds.pinning_answer import Pinning

__all__ = [
    "Habitat",
    "Introduction",
    "Pinning",
    "pinning",
    "smallest_habitat",
    "smallest_introduction",
]

"""The smallest habitat, the smallest introduction, and places that hold a front."""

from spatialri.analysis.thresholds.answers import Habitat, Introduction
from spatialri.analysis.thresholds.habitat import smallest_habitat
from spatialri.analysis.thresholds.introduction import smallest_introduction

__all__ = ["Habitat", "Introduction", "smallest_habitat", "smallest_introduction"]

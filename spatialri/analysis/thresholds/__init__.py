"""The smallest habitat, the smallest introduction, and places that hold a front."""

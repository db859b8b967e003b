"""Dispersal of offspring by a kernel, in discrete generations."""

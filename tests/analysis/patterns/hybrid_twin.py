"""Two species that hybridise, written out with NumPy, and Jacobians by complex steps."""

import numpy as np

ALLELE = np.array([0, 0.5, 1])
ANCESTRY = np.array([1 - ALLELE, ALLELE])


def offspring(eggs, males, assortment, fitness):
    """Of each genotype, from the eggs of each genotype's mothers. Arrays are (genotype, ...)."""
    born = 0
    for hers, laid, choosiness in zip(ALLELE, eggs, assortment @ ANCESTRY, strict=True):
        liking = 1 - choosiness * abs(hers - ALLELE)
        his = (liking * ALLELE) @ males / (liking @ males)
        crossed = hers * (1 - his) + (1 - hers) * his
        born = born + laid * np.array([(1 - hers) * (1 - his), fitness * crossed, hers * his])
    return born


def jacobian(function, state):
    steps = 1e-30j * np.eye(len(state))
    return np.array([function(state + step).imag for step in steps]).T / 1e-30

from itertools import combinations

import numpy as np
import pytest

from spatialri.plotting.core.colours import (
    Scale,
    SignedScale,
    coarsen,
    genotype_styles,
    line_style,
    paint,
    species_colours,
)
from tests.plotting.made_up import BLUE, CHARCOAL, ORANGE, WHITE

# Machado, Oliveira and Fernandes (2009) at full severity, acting on linear RGB.
VISION = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def seen(cells, vision, scale=None):
    """CIELAB of cells with these densities of two species, or of three genotypes.

    A difference of 2 is just visible.
    """
    hybrid = [style["color"] for style in genotype_styles()]
    colours = hybrid if len(cells[0]) == 3 else species_colours(2)
    rgb = paint(*coarsen(np.array(cells, float).T, [9999]), scale or Scale(1), colours)[:, :3] / 255
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (linear @ np.transpose(VISION[vision])).clip(0, 1) @ TO_XYZ.T / TO_XYZ.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=1)


@pytest.mark.parametrize("vision", VISION)
@pytest.mark.parametrize(("n", "least"), [(1, 30), (0.3, 12)])
def test_species_mix_emptiness_and_barrier_all_look_different(vision, n, least):
    colours = seen([(n, 0), (0, n), (n / 2, n / 2), (0, 0), (np.nan, np.nan)], vision)
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > least


@pytest.mark.parametrize("vision", VISION)
def test_no_mix_at_any_density_looks_like_a_barrier(vision):
    steps = np.linspace(0, 1, 21)
    barrier, *mixes = seen([(np.nan, np.nan), *((a, b) for a in steps for b in steps)], vision)
    assert np.linalg.norm(mixes - barrier, axis=1).min() > 25


@pytest.mark.parametrize("vision", VISION)
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_denser_is_darker(vision, share):
    cells = np.outer(np.linspace(0, 1, 11), [share, 1 - share])
    assert (np.diff(seen(cells, vision)[:, 0]) < 0).all()


@pytest.mark.parametrize("vision", VISION)
def test_hybrids_look_like_no_mix_of_pure_species_and_like_no_barrier(vision):
    steps = np.linspace(0, 1, 21)
    others = seen([(np.nan, np.nan), *((a, b) for a in steps for b in steps)], vision)
    for hybrids in seen([(0, 1, 0), (0.25, 0.5, 0.25), (0.35, 0.3, 0.35)], vision):
        assert np.linalg.norm(others - hybrids, axis=1).min() > 18


@pytest.mark.parametrize("vision", VISION)
def test_a_higher_trait_is_lighter_and_none_looks_empty_or_like_a_barrier(vision):
    colours = seen(np.linspace(-1, 1, 21)[:, None], vision, SignedScale(1, -1))
    assert (np.diff(colours[:, 0]) > 0).all()
    for other in seen([(0, 0), (np.nan, np.nan)], vision):
        assert np.linalg.norm(colours - other, axis=1).min() > 20


@pytest.mark.parametrize(
    ("values", "ends"),
    [
        ([149.981, np.nan, 150.019], ("149.98", "150.02")),
        ([-3, -1], ("\N{MINUS SIGN}3", "\N{MINUS SIGN}1")),
        ([-0.3, 0], ("\N{MINUS SIGN}0.3", "0")),
        ([2, 2 + 1e-15], ("1.5", "2.5")),
        ([np.nan], ("\N{MINUS SIGN}0.5", "0.5")),
    ],
)
def test_the_scale_of_a_trait_spans_its_values_and_not_its_rounding(values, ends):
    assert SignedScale.covering(np.array(values, float)).ends == ends


def test_the_plain_colours():
    frame = np.array([[1, 0, 0, np.nan, 1e300, 5e-324], [0, 1, 0, np.nan, 0, 0]])
    pixels = paint(*coarsen(frame, [9]), Scale(1), species_colours(2))[:, :3]
    np.testing.assert_array_equal(pixels, [ORANGE, BLUE, WHITE, CHARCOAL, ORANGE, WHITE])


def test_many_species_keep_their_own_colours_and_styles():
    assert len(set(species_colours(40))) == 40
    assert species_colours(40)[:3] == species_colours(3)
    assert len({line_style(index)["linestyle"] for index in range(6)}) == 6


def test_shrinking_keeps_thin_colonies_and_barriers():
    frame = np.zeros((1, 31))
    frame[0, 1], frame[0, 29] = 1, np.nan
    pixels = paint(*coarsen(frame, [10]), Scale(1), species_colours(1))[:, :3]
    assert (pixels != 255).any(axis=1).tolist() == [True, *[False] * 8, True]


@pytest.mark.parametrize(
    ("peaks", "expected"),
    [
        ([0, 0, np.nan], Scale(1)),
        ([5e-324], Scale(1)),
        ([2, 1e-9, 1e-30], Scale(2)),
        ([1e-6, 0.5, 1], Scale(1)),
        ([1, 2, 5, 1e12], Scale(1e12, 0.1)),
    ],
)
def test_only_runaway_growth_makes_a_scale_logarithmic(peaks, expected):
    assert Scale.covering(np.array(peaks, float)) == expected

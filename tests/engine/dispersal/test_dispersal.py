"""Dispersal against a matrix built by following every offset from every cell."""

import itertools
from functools import reduce

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.dispersal.offspring import Dispersal, on_ladder, on_ladder_with_slopes
from spatialri.space.kernels import Exponential, Gaussian, TwoDt, weights

ENDS = [
    ("reflecting", "reflecting"),
    ("periodic", "periodic"),
    ("absorbing", "absorbing"),
    ("reflecting", "absorbing"),
    ("absorbing", "reflecting"),
]
KERNELS = [Gaussian(), Exponential(), TwoDt(4)]


def landing(place, cells, low, high):
    while not 0 <= place < cells:
        end = low if place < 0 else high
        if end == "absorbing":
            return None
        mirrored = -1 - place if place < 0 else 2 * cells - 1 - place
        place = place % cells if end == "periodic" else mirrored
    return place


def routes(cells, reach, ends):
    """(to, from, size of offset): how many offsets lead from one cell to the other."""
    count = np.zeros((cells, cells, reach + 1))
    for source, offset in itertools.product(range(cells), range(-reach, reach + 1)):
        if (target := landing(source + offset, cells, *ends)) is not None:
            count[target, source, abs(offset)] += 1
    return count


def transfer(space, kernel, sigma, reach=150):
    """(to, from) over the flattened cells."""
    ends = list(space.boundary.values())
    sigmas = tuple(sigma / cell for cell in space.spacing[::-1])
    if kernel == Gaussian():
        table = reduce(np.multiply.outer, [weights(kernel, (s,), (reach,)) for s in sigmas])
    else:
        table = weights(kernel, sigmas, (reach,) * len(sigmas))
    table = table[(slice(-1),) * table.ndim]
    across = routes(space.cells[0], table.shape[-1] - 1, ends[:2])
    if space.dimensions == 1:
        return across @ table
    down = routes(space.cells[1], len(table) - 1, ends[2:])
    matrix = np.einsum("aby,cdx,yx->acbd", down, across, table, optimize=True)
    return matrix.reshape(space.mask.size, -1)


def moved(space, kernel, sigma, offspring):
    sigma = np.broadcast_to(sigma, (1, *space.plane))
    return Dispersal(space, kernel)(offspring.reshape(1, *space.plane), sigma).ravel()


def scattered(space):
    return np.random.default_rng(1).random(space.mask.size) ** 8 * space.mask.ravel()


def sides(*ends):
    return dict(zip(("left", "right", "bottom", "top"), itertools.chain(*ends), strict=False))


@pytest.mark.slow
@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("cells", "sigma"), [(40, 1.2), (7, 4.0), (2, 1.0), (1, 1.0)])
def test_every_boundary_on_a_line(ends, kernel, cells, sigma):
    space = sr.Landscape.line(cells, cells, boundary=sides(ends))
    start = scattered(space)
    expected = transfer(space, kernel, sigma) @ start
    np.testing.assert_allclose(moved(space, kernel, sigma, start), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("across", "down"), [(ENDS[i], ENDS[j]) for i in range(5) for j in (i, i - 1)]
)
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_boundary_on_a_plane_with_oblong_cells(across, down, kernel):
    space = sr.Landscape.rectangle((11, 3), (11, 6), boundary=sides(across, down))
    start = scattered(space)
    expected = transfer(space, kernel, 1.5) @ start
    np.testing.assert_allclose(moved(space, kernel, 1.5, start), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ends", ENDS)
def test_the_fft_is_right_in_every_decade_of_a_tail(ends):
    space = sr.Landscape.rectangle((130, 5), (130, 5), boundary=sides(ends, ENDS[0]))
    start = np.zeros(space.plane)
    start[1, 3], start[4, 40], start[2, 90] = 1.0, 1e-20, 3e-45
    expected = transfer(space, Exponential(), 1.0) @ start.ravel()
    result = moved(space, Exponential(), 1.0, start)
    np.testing.assert_allclose(result, expected, rtol=1e-5, atol=1e-62)
    assert not result[expected == 0].any()
    assert expected[expected > 0].min() < 1e-40


@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "absorbing"])
def test_a_long_line_goes_by_fft_and_keeps_its_tail(boundary):
    space, start = sr.Landscape.line(9001, 9001, boundary=boundary), np.zeros(9001)
    start[4500] = 1.0
    shares = weights(Exponential(), (45.0,), (20_000,))[:-1]
    assert 2000 < len(shares) < 4500
    expected = np.pad(np.r_[shares[:0:-1], shares], 4501 - len(shares))
    np.testing.assert_allclose(moved(space, Exponential(), 45.0, start), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_narrow_strip_sends_nobody_farther_than_a_wide_one():
    """Along the strip, offspring follow the kernel's marginal, however often they are mirrored."""
    space, start = sr.Landscape.rectangle((1500, 4), (1500, 4)), np.zeros((4, 1500))
    start[:, 0] = 1.0
    table = weights(Exponential(), (50.0, 50.0), (1, 1500))
    marginal = 2 * table.sum(axis=0) - table[0]
    result = moved(space, Exponential(), 50.0, start).reshape(4, -1)
    np.testing.assert_allclose(result[0, :1200], marginal[:1200] + marginal[1:1201], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "absorbing"])
def test_offspring_that_would_leave_their_piece_of_habitat_stay_at_home(kernel, boundary):
    habitat = np.ones((8, 14), dtype=bool)
    habitat[2:6, 4:10], habitat[3, 6], habitat[4, 8], habitat[0, 2] = False, True, True, False
    space = sr.Landscape.rectangle((14, 8), (14, 8), boundary=boundary, habitat=habitat)
    free, piece = transfer(space, kernel, 1.5), space.regions.ravel()
    same = piece[:, None] == piece
    start = scattered(space)
    expected = (free * same + np.diag((free * ~same).sum(axis=0))) @ start
    np.testing.assert_allclose(moved(space, kernel, 1.5, start), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [Gaussian(), Exponential()])
def test_islets_in_a_corner_or_on_an_edge_get_their_mirrored_offspring_back(kernel):
    habitat = np.zeros((30, 32), dtype=bool)
    habitat[:2, :3], habitat[-3:, -2:], habitat[14:16, -3:], habitat[14:16, 14:17] = [True] * 4
    space = sr.Landscape.rectangle((32, 30), (32, 30), habitat=habitat)
    free, piece = transfer(space, kernel, 1.2, reach=40), space.regions.ravel()
    same, start = piece[:, None] == piece, scattered(space)
    expected = (free * same + np.diag((free * ~same).sum(axis=0))) @ start
    np.testing.assert_allclose(moved(space, kernel, 1.2, start), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [Gaussian(), Exponential(), TwoDt(1.2)])
@pytest.mark.parametrize("sigma", [2.0, 500.0, 1e30])
@pytest.mark.parametrize("boundary", ["reflecting", "periodic"])
def test_each_piece_keeps_its_offspring_and_an_even_spread_stays_even(kernel, sigma, boundary):
    habitat = np.random.default_rng(2).random((9, 12)) < 0.6
    space = sr.Landscape.rectangle((12, 18), (12, 9), boundary=boundary, habitat=habitat)
    dispersal, pieces = Dispersal(space, kernel), space.regions.ravel()
    start = np.stack([scattered(space).reshape(9, 12), habitat])
    uneven, even = dispersal(start, np.full((1, 1, 1), sigma))
    totals = [np.bincount(pieces, values.ravel()) for values in (uneven, start[0])]
    np.testing.assert_allclose(*totals, rtol=1e-12)
    np.testing.assert_allclose(even, habitat, rtol=1e-12)


def test_a_few_widths_are_each_taken_exactly():
    space = sr.Landscape.line(30, 30)
    start, sigma = scattered(space), np.repeat([1.0, 0.0, 3.0], 10)
    expected = start * (sigma == 0)
    for width in (1.0, 3.0):
        expected += transfer(space, Gaussian(), width) @ (start * (sigma == width))
    np.testing.assert_allclose(moved(space, Gaussian(), sigma, start), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("source", [130, 150, 171])
def test_a_smooth_sigma_is_that_of_the_natal_cell(source):
    space, sigma = sr.Landscape.line(300, 300), np.linspace(1, 7, 300)
    result, offsets = moved(space, Gaussian(), sigma, np.eye(300)[source]), np.arange(300) - source
    assert result.sum() == pytest.approx(1, rel=1e-12)
    assert result @ offsets**2 == pytest.approx(sigma[source] ** 2, rel=1e-5)
    assert result @ offsets**4 == pytest.approx(3 * sigma[source] ** 4, rel=0.01)


def test_the_ladder_of_widths_has_the_variance_of_sigma_and_its_slope():
    sigma = np.array([0, 0.01, 0.05, 0.2, 0.37, 0.8])
    widths, shares, slopes = map(np.array, zip(*on_ladder_with_slopes(sigma, 0.2), strict=True))
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    np.testing.assert_allclose(slopes.sum(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(widths**2 @ shares, sigma**2)
    np.testing.assert_allclose(widths**2 @ slopes, 2 * sigma)
    for width, share in on_ladder(sigma, 0.2):
        np.testing.assert_array_equal(shares[widths == width][0], share)

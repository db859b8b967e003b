"""Generated landscapes."""

import math

import numpy as np
import pytest

import spatialri as sr
from tests.io.scenario.helpers import load, north_first


def habitat(pattern, size=(12, 6), cells=(48, 24), **options):
    return sr.Landscape.rectangle(size, cells, habitat=pattern, **options)


@pytest.mark.parametrize(
    ("angle", "values"),
    [(0, [[11, 13], [11, 13]]), (90, [[13, 13], [11, 11]]), (225, [[12, 11], [13, 12]])],
)
def test_a_gradient_runs_from_edge_to_edge(angle, values):
    text = f'a = {{kind = "gradient", low = 10, high = 14, angle = {angle}}}'
    space = load(f"[space]\nsize = [2, 2]\ncells = [2, 2]\norigin = [-5, 7]\nlayers.{text}").space
    np.testing.assert_allclose(north_first(space, "a"), values)


@pytest.mark.parametrize("width", [0, 0.25, 0.5, 0.75, 2])
def test_a_corridor_has_exactly_its_width_and_length(width):
    space = habitat(sr.maps.corridor(width=width, length=4.25), origin=(-3, 1e6))
    assert space.habitat_area == 6 * (12 - 4.25) + 4.25 * width
    assert space.regions.max() == (1 if width else 2)


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_stepping_stones_are_discs_with_equal_gaps(count):
    space = habitat(sr.maps.stepping_stones(count, radius=0.5, length=9), cells=(480, 240))
    assert space.regions.max() == count + 2
    assert space.habitat_area - 18 == pytest.approx(count * math.pi / 4, rel=0.01)
    shores = np.flatnonzero(np.diff(space.mask[120])) / 40
    np.testing.assert_allclose(np.diff(shores)[::2], (9 - count) / (count + 1), atol=0.026)


def test_a_pattern_is_a_layer_too_and_works_on_a_line():
    stones = sr.maps.stepping_stones(1, radius=1, length=6, low=0.1, high=2)
    space = sr.Landscape.line(8, 8, layers={"a": stones})
    assert north_first(space, "a") == [[2, 0.1, 0.1, 2, 2, 0.1, 0.1, 2]]


@pytest.mark.parametrize("cover", [0.05, 0.5, 1])
def test_a_fractal_has_its_cover_and_follows_its_seed(cover):
    first, same, other = (habitat(sr.maps.fractal(cover, seed=seed)).mask for seed in (1, 1, 2))
    assert first.sum() == round(cover * 48 * 24)
    assert (first == same).all() and (first == other).all() == (cover == 1)


@pytest.mark.parametrize("clumping", [0.1, 0.5, 0.9])
def test_a_fractal_surface_has_the_spectrum_of_its_hurst_exponent(clumping):
    """Power falls as k^-(2H + 2), alike in all directions, on cells that are not square."""
    surface = sr.maps.fractal(clumping=clumping).surface(sr.Landscape.rectangle((2, 1), 128))
    waves = np.fft.fftfreq(128, 1 / 128)
    number = np.hypot(waves / 2, waves[:, None])
    kept = (number > 0) & (number < 30)
    power = np.abs(np.fft.fft2(surface)[kept]) ** 2
    slope = np.polyfit(np.log(number[kept]), np.log(power), 1)[0]
    assert slope == pytest.approx(-2 * clumping - 2, abs=0.15)  # Three standard errors.


def test_more_cells_add_detail_to_the_same_fractal():
    pattern = sr.maps.fractal(0.4, clumping=0.9)
    coarse, fine = habitat(pattern).mask, habitat(pattern, cells=(144, 72)).mask
    assert (coarse == fine[1::3, 1::3]).mean() > 0.95


def test_a_key_of_a_generated_map_can_be_set_afterwards():
    text = '[space]\nsize = [1, 1]\ncells = [10, 10]\nhabitat = {Kind = "Fractal", COVER = "0.3"}'
    made = sr.Scenario(sr.catalogue.get("schreiber"), habitat(sr.maps.fractal(0.3), cells=10))
    for scenario in (load(text), made):
        changed = sr.Scenario.load(scenario, {"space.habitat.Cover": 0.6, "space.cells": 20})
        assert (scenario.space.mask.sum(), changed.space.mask.sum()) == (30, 240)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (sr.maps.gradient(), "no outline"),
        (sr.maps.fractal(), "needs its cover"),
        (sr.maps.fractal(40), "cover must be between 0 and 1"),
        (sr.maps.fractal(0.4, high=2), "values of a layer"),
        (sr.maps.corridor(width=0.1), "less than a cell"),
        (sr.maps.stepping_stones(5, radius=1), "gaps of"),
        ({"kind": "fractl"}, "mean 'fractal'"),
    ],
)
def test_mistakes_are_named(pattern, message):
    with pytest.raises(sr.InputError, match=message):
        habitat(pattern)

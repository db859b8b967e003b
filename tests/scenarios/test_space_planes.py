"""The scenarios in a plane, against theory and independent solutions."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.integrate import solve_ivp

import spatialri as sr
from tests.scenarios.in_space import assert_file_says_the_same, assert_filmed, equivalents, euler

pytestmark = pytest.mark.slow

UNEQUAL = [[0, 0.3], [0.9, 0]]


def free_speed(b):
    """Of the first species' front against the second, at a mobility of 1."""
    left = np.arange(300) < 75
    early = euler([left, ~left], equivalents(b), 1, 0.2, 30, 0.01)
    late = euler(early, equivalents(b), 1, 0.2, 20, 0.01)
    return 0.2 * (late[0] - early[0]).sum() / 20


@pytest.fixture(scope="module")
def speed():
    return free_speed(UNEQUAL)


def test_scattered_sister_species_sort_into_a_mosaic(scenario, tmp_path):
    answer = scenario("dieckmann_mosaic", size=3, frames=3)
    spatial, mixed = answer["spatial"], answer["well_mixed"]
    assert (spatial.outcome, mixed.outcome) == ("segregated", "exclusion")
    assert mixed.winner == spatial.species[spatial.mean_density[0].values.argmax()]
    first, second = spatial.density.values[-1]
    counts = [ndimage.label(ahead)[1] for ahead in (first > second, second > first)]
    assert list(answer["patches"]) == counts
    assert_filmed(tmp_path, "dieckmann_mosaic", 3)
    changes = {"space.size": [3, 3], "space.cells": 150, "run.frames": 3}
    assert_file_says_the_same("dieckmann_mosaic", spatial, changes)


def test_a_mosaic_coarsens_by_curvature(scenario, tmp_path):
    answer = scenario("coarsening", size=200, frames=11)
    # Boundaries that move by curvature are roughly the zeros of a random field that diffuses at
    # m / 2. Rice's formula gives those a squared scale of 8 m t. A mosaic this small is rough.
    assert answer["rate"] == pytest.approx(8, rel=0.5)
    assert answer["exponent"] == pytest.approx(0.5, abs=0.15)
    assert_filmed(tmp_path, "coarsening", 11)
    changes = {"space.size": [200, 200], "space.cells": 300, "run.frames": 11}
    assert_file_says_the_same("coarsening", answer["run"], changes)


def test_a_narrow_corridor_holds_a_front(scenario, tmp_path, speed):
    answer = scenario("corridor", widths=(6, 14), frames=3)
    assert answer["speed"] == pytest.approx(speed, rel=0.01)
    assert 6 < 2 / speed < 14
    assert answer["fates"] == {6: "is held", 14: "passes"}
    assert "the front passes, and the tolerant species wins" in scenario.printed
    tolerant, sensitive = answer["runs"][6].density[-1].sel(y=25, method="nearest")
    assert 60 < tolerant.x[tolerant > sensitive].max() < 63  # within a half circle of the mouth
    assert_filmed(tmp_path, "corridor", 3)
    changes = {"run.frames": 3}
    assert_file_says_the_same("corridor", answer["runs"][6], changes)


def test_the_corridor_names_the_other_species_when_that_one_wins(scenario, monkeypatch, speed):
    term = sr.terms.FrequencyInterference
    monkeypatch.setattr(sr.terms, "FrequencyInterference", lambda b: term(b=b[::-1]))
    answer = scenario("corridor", widths=(14,), cells=(100, 50), frames=3, movie=False)
    assert answer["speed"] == pytest.approx(-speed, rel=0.01)
    assert f"sensitive species advances at a speed of {-answer['speed']:.3f}" in scenario.printed
    assert "the front retreats, and the sensitive species wins" in scenario.printed


def test_a_broken_habitat_shelters_the_sensitive_species(scenario, tmp_path):
    answer = scenario("fractal_refuges", covers=(1.0, 0.6), cells=(120, 90), frames=3)
    open_ground, broken = answer["runs"].values()
    assert (open_ground.outcome, open_ground.winner) == ("exclusion", "tolerant")
    assert answer["on_islands"][1] == answer["behind_necks"][1] == 0
    assert broken.outcome == "segregated" and answer["behind_necks"][0.6] > 0
    habitat = np.isfinite(broken.density.values[0, 0])
    pieces, _ = ndimage.label(habitat)
    islands = habitat & ~np.isin(pieces, pieces[:, broken.x < 1.2])
    assert answer["on_islands"][0.6] == pytest.approx(islands.sum() / habitat.sum())
    assert_filmed(tmp_path, "fractal_refuges", 3)
    changes = {"space.cells": [120, 90], "run.frames": 3}
    assert_file_says_the_same("fractal_refuges", broken, changes)


def ladybirds(n, pine, cell, generations):
    """Eq. 3 of Iritani and Noriyuki with c = 1, and Gaussian dispersal."""
    r = np.where(pine, np.reshape([15, 0.8], (2, 1, 1)), 25)
    own, other, q = np.reshape([[0.4, 0.8], [0.8, 0.4], [0.4, 0.8]], (3, 2, 1, 1))
    for _ in range(generations):
        f = n / n.sum(axis=0)
        mated = (own + other * q * f[::-1]) * f / (own * f + other * f[::-1])
        born = n * r * mated / (1 + n + 0.3 * n[::-1])
        n = ndimage.gaussian_filter(born, (0, 1 / cell, 1 / cell), truncate=6)
    return n


def test_only_wide_pine_stands_shelter_the_native_ladybird(scenario, tmp_path):
    answer = scenario("harmonia", cells=(180, 120), frames=3)
    assert "illustrative parameters" in scenario.printed
    felled, wooded = answer["runs"].values()
    assert (felled.outcome, felled.winner) == ("exclusion", "H. axyridis")

    stands = {1: (40, 12), 2: (32, 30), 3: (48, 46), 5: (62, 16), 8: (72, 42)}
    x, y = np.meshgrid(wooded.x, wooded.y)
    pine = sum(np.hypot(x - at[0], y - at[1]) < radius for radius, at in stands.items())
    expected = ladybirds(wooded.density.values[0], pine, 0.5, 320)
    np.testing.assert_allclose(wooded.density[-1], expected, atol=0.1)
    assert [radius for radius, density in answer["densities"].items() if density > 1] == [3, 5, 8]
    assert answer["densities"][8] == pytest.approx(15 - 1, abs=0.01)  # alone, it has r - 1
    assert_filmed(tmp_path, "harmonia", 3)
    assert_file_says_the_same("harmonia", wooded, {"space.cells": [180, 120], "run.frames": 3})


def test_an_introduction_spreads_above_a_critical_radius(scenario, tmp_path, speed):
    answer = scenario("critical_introduction", cells=100, frames=3)
    assert answer["radius"] == pytest.approx(1 / speed, rel=0.05)
    assert answer["runs"][0].winner == "resident"
    assert answer["runs"][1].frequency[-1, 0] > 0.5

    def stirred(share):
        growth = equivalents(UNEQUAL)
        return solve_ivp(lambda _, n: n * growth(n), (0, 60), [share, 1 - share], rtol=1e-9).y[
            0, -1
        ]

    least = answer["well_mixed_frequency"]
    assert stirred(least - 1e-3) < 0.01 and stirred(least + 1e-3) > 0.99
    assert_filmed(tmp_path, "critical_introduction", 3)
    changes = {"space.cells": 100, "run.frames": 3}
    assert_file_says_the_same("critical_introduction", answer["runs"][1], changes)


def test_three_species_chase_each_other_in_space(scenario, tmp_path):
    answer = scenario("three_species", size=96, until=200, frames=11)
    spatial = answer["spatial"]
    assert list(answer["speeds"].values()) == pytest.approx(
        [free_speed([[0, 0.1], [1, 0]])] * 3, rel=0.01
    )
    assert spatial.outcome == "segregated"
    np.testing.assert_allclose(np.sort(answer["well_mixed"].density[-1]), [0, 0, 1], atol=1e-4)
    ring = equivalents([[0, 0.1, 1], [1, 0, 0.1], [0.1, 1, 0]])
    expected = euler(spatial.density[-2], ring, 1, 0.8, 20, 0.04)
    assert abs(spatial.density[-1] - spatial.density[-2]).max() > 0.9
    np.testing.assert_allclose(spatial.density[-1], expected, atol=0.02)
    assert_filmed(tmp_path, "three_species", 11)
    changes = {"space.size": [96, 96], "space.cells": 120, "run.until": 200, "run.frames": 11}
    assert_file_says_the_same("three_species", spatial, changes)


def test_inside_pypde_an_enclave_loses_two_pi_m_of_area(scenario):
    rates = scenario("inside_pypde", radius=12, spacing=0.5)["rates"]
    exact = pytest.approx(2 * np.pi, rel=0.03)
    assert rates == {"runge-kutta": exact, "spatialri": exact}

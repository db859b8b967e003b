"""Traits in the steppers: what is exact, stiff selection, tails, ties and ranges."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.space.trait_means import trait_means
from spatialri.terms import Trait

pytestmark = pytest.mark.slow
TRAITS = {"z": {"variance": 0.1}}
CONTINUOUS = sr.Model.from_formulas(
    ["u"],
    birth="r",
    death="a * u + c * (z - o - g * x)^2 / 2",
    parameters={"r": 0, "a": 0, "c": 0, "o": 0, "g": 0, "m": 1},
    traits=TRAITS,
)
GENERATIONS = sr.Model.from_formulas(
    ["u"],
    birth="r * exp(-c * z^2) / (1 + a * u)",
    death=0.5,
    parameters={"r": 0.5, "a": 0, "c": 0, "sigma": 1},
    traits=TRAITS,
    time="generations",
)
LINE, STRIP = sr.Landscape.line(60, 60), sr.Landscape(size=[60, 3], cells=[60, 3])
SPACES = pytest.mark.parametrize("space", [LINE, STRIP], ids=["line", "rectangle"])
SQUARE = sr.Landscape.rectangle(24, 24)
GLOBE = sr.Landscape(size=[24, 8], cells=[24, 8], origin=[0, 50], geographic=True)


def frames(model, space, density, z, times, **run):
    """Densities and means, each (time, species, row, column)."""
    start, states = sr.initial.uniform(density, traits={"z": z}), []
    live = sr.Simulation(model, space, start, until=times[-1], **run)
    for time in times:
        live.integrate(time)
        states.append(live.batch.state[0].copy())
    states = np.array(states)
    return live.system.census.densities(states, 1), trait_means(live.system, states, "z", 1)


@pytest.mark.parametrize(
    ("model", "space"),
    [
        (CONTINUOUS, LINE),
        (CONTINUOUS, STRIP),
        (CONTINUOUS.with_parameters(m=1e4), GLOBE),
        (GENERATIONS, LINE),
        (GENERATIONS.with_parameters(sigma="1 + x / 30"), LINE),
        (GENERATIONS.with_parameters(sigma=120), GLOBE),
        (GENERATIONS.replace(kernel="exponential"), SQUARE.replace(habitat="x + y < 30")),
    ],
    ids=[
        "line",
        "rectangle",
        "globe",
        "generations",
        "sigma map",
        "generations on the globe",
        "FFT",
    ],
)
def test_without_selection_the_sum_is_kept_and_means_stay_in_their_range(model, space):
    n, z = frames(model, space, ["(x < 10) * (1 + x)"], "149 + 2 * (x > 5)", range(6))
    sums = np.nansum(n * (z - 150) * space.relative_areas, axis=(1, 2, 3))
    np.testing.assert_allclose(sums, sums[0], rtol=1e-11)
    assert np.nanmax(np.abs(z - 150)) < 1 + 1e-9


@pytest.mark.parametrize(
    ("model", "rows"), [(CONTINUOUS, ()), (CONTINUOUS, (2,)), (GENERATIONS, ())]
)
def test_the_tip_of_a_pulled_front_keeps_its_mean(model, rows):
    """There densities are flushed to zero, and a small carrier would be sooner."""
    space = sr.Landscape(size=[700, *rows], cells=[700, *rows])
    n, z = frames(model.with_parameters(r=3, a=1), space, ["x < 5"], 1e-6, [100], tolerance=1e-2)
    assert not n[..., -1].any()
    np.testing.assert_allclose(z[~np.isnan(z)], 1e-6, rtol=1e-9)


@SPACES
@pytest.mark.parametrize(("variance", "optimum", "unit"), [(0.1, 150, 1e-20), (300, 0, 1e20)])
def test_an_even_trait_relaxes_alike_at_any_density(space, variance, optimum, unit):
    """Its lag falls as exp(-G t), and then costs the population a known share."""
    model = CONTINUOUS.with_parameters(c=1, r=1, o=optimum, variance=variance)
    n, z = frames(model, space, [f"{unit} * (x < 10)"], optimum + 1, [5])
    seen, cost = n > 1e-3 * n.max(), -np.expm1(-10 * variance) / (4 * variance)
    np.testing.assert_allclose(z[seen], optimum + np.exp(-5 * variance), atol=1e-3)
    assert n[0, 0, 0].sum() == pytest.approx(10 * unit * np.exp(5 - cost), 1e-3, 0)


def test_very_stiff_selection_holds_a_front_to_its_local_optimum():
    model = CONTINUOUS.with_parameters(c=1, r=1, a=1, g=0.05, variance=1e9)
    _, z = frames(model, LINE, ["x < 10"], 1, [5])
    np.testing.assert_allclose(z.ravel(), 0.05 * LINE.centres(0), atol=1e-6)


def test_a_mainland_sends_its_own_trait():
    model = GENERATIONS.with_parameters(start=-3)
    _, z = frames(model, LINE.replace(boundary={"left": {"fixed": 1}}), ["x > 50"], 5, [3])
    np.testing.assert_allclose(z.ravel()[[0, -1]], [-3, 5])


PLACES = {
    "well mixed": (None, {}),
    "rectangle": (STRIP, {}),
    "averaged": (LINE, {"well_mixed": True}),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_range_is_left_in_the_last_step_and_no_sooner(place):
    """The slope of growth is 1, so z is 0.5 - t, and the deaths d reach 0 at t = 0.5."""
    space, options = PLACES[place]
    model = sr.catalogue.get("kishi-nakazawa", species=1, r=1, b=0, d=0, alpha=1, m=1)
    model = (model + Trait(variance=1)).with_parameters(d="z", alpha="1 + x" if options else 1)
    assert frames(model, space, [0.5], 0.5, [0.499], **options)[1] == pytest.approx(1e-3, abs=5e-5)
    with pytest.raises(sr.SimulationError, match="A trait takes a parameter out of its range"):
        frames(model, space, [0.5], 0.5, [0.505], **options)


@pytest.mark.parametrize("place", ["well mixed", "averaged"])
def test_equal_species_are_not_displaced_by_rounding(place):
    space, options = PLACES[place]
    model = sr.catalogue.get("kishi-nakazawa") + Trait(variance=0.5)
    values = {"b": "0.6 * exp(-(z_1 - z_2)^2)", "d": "0.1 + 0.05 * z^2", "alpha.other": 0.5}
    model = model.with_parameters(values | {"alpha.own": 1, "r": "1 + x / 60" if options else 1})
    n, z = frames(model, space, [0.3, 0.3], 0.2, [300], **options)
    assert n[0, 0] == n[0, 1] and z[0, 0] == z[0, 1]
    unequal = model.with_parameters(alpha_12=0.50001)
    n, z = frames(unequal, space, [0.3, 0.3], 0.2, [300], **options)
    assert n[0, 0] < 1e-6 < n[0, 1]  # A true difference is kept, and decides.


def test_a_failure_names_the_species_and_its_mean_trait():
    """dz/dt = -0.05 / sqrt(z), which ends at t = 40/3."""
    model = sr.Model.from_formulas(["u"], birth=1, death="u + sqrt(z)", traits=TRAITS)
    with pytest.raises(sr.SimulationError, match=r"at t = 13\.33.* for 'u': .*, where z of u is"):
        frames(model, None, [1], 1, [50])

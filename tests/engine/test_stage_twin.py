"""Runs with stages, against twins in plain NumPy, exact results, and what must not change."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import correlate1d, laplace
from scipy.stats import norm

import spatialri as sr
from spatialri import terms
from tests.model.staged import larvae

pytestmark = pytest.mark.slow
SHAPES = [(12,), (6, 8)]


def ring(shape):
    """Cells of side 1, joined at the edges."""
    return sr.Landscape(shape[::-1], shape[::-1], boundary="periodic")


def random_start(model, shape, seed=1):
    state = np.random.default_rng(seed).uniform(0.2, 2, (2, len(model.stages), *shape))
    by_name = {name: list(state[:, i]) for i, name in enumerate(model.stages)}
    return state, sr.initial.uniform(stages=by_name)


def spread(values):
    return np.array([laplace(each, mode="wrap") for each in values])


def solved(change, state, until):
    def flat(t, values):
        return np.stack(change(t, *values.reshape(state.shape).swapaxes(0, 1)), axis=1).ravel()

    found = solve_ivp(flat, (0, until), state.ravel(), "DOP853", rtol=1e-10, atol=1e-12)
    return found.y[:, -1].reshape(state.shape)


def per_species(shape, *values):
    return np.reshape(values, (2, *[1] * len(shape)))


@pytest.mark.parametrize("shape", SHAPES)
def test_typed_in_larvae_and_adults(shape):
    def change(t, larva, adult):
        eggs = 4 * adult**2 / (adult + per_species(shape, 0.2, 0.4) * adult[::-1])
        crowding = larva * (0.1 + larva + 0.7 * larva[::-1])
        return eggs - crowding - 0.5 * larva, 0.5 * larva - 0.2 * adult + spread(adult)

    state, start = random_start(larvae(), shape)
    run = sr.simulate(larvae(), ring(shape), start, until=3, frames=2, tolerance=1e-8)
    expected = solved(change, state, 3)
    assert run.stage_density[-1].values == pytest.approx(expected, rel=2e-6)
    assert run.density[-1].values == pytest.approx(expected.sum(axis=1), rel=2e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_mosquitoes_made_of_terms(shape):
    model = sr.Model(
        [
            terms.Birth(b="3 + sin(t)"),
            terms.Death(d=0.3),
            terms.Mobility(m=0.4),
            terms.LogisticCrowding(K="1 + x", stage="juvenile"),
            terms.FrequencyInterference(b=[0.6, 0.1]),
            terms.Juveniles(maturation=0.7, juvenile_death=0.2),
            terms.Sexes(female_share=[0.4, 0.7], male_death_factor=2, male_mobility_factor=0.5),
            terms.SterileMales(sterile_death=0.25, competitiveness=0.6),
        ]
    )
    share, b = per_species(shape, 0.4, 0.7), per_species(shape, 0.6, 0.1)

    def change(t, young, females, males, sterile):
        suitors = (males + 0.6 * sterile) / (1 - share)
        fertile = males / (males + 0.6 * sterile) * suitors / (suitors + b * suitors[::-1])
        crowding = young.sum(axis=0) / (1.5 + np.arange(shape[-1]))
        return (
            (3 + np.sin(t)) * fertile * females / share - young * (0.9 + crowding),
            0.7 * share * young - 0.3 * females + 0.4 * spread(females),
            0.7 * (1 - share) * young - 0.6 * males + 0.2 * spread(males),
            -0.25 * sterile + 0.2 * spread(sterile),
        )

    state, start = random_start(model, shape)
    run = sr.simulate(model, ring(shape), start, until=3, frames=2, tolerance=1e-8)
    expected = solved(change, state, 3)
    assert run.stage_density[-1].values == pytest.approx(expected, rel=2e-6)
    assert run.density[-1].values == pytest.approx(expected[:, :3].sum(axis=1), rel=2e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_plants_whose_seeds_germinate_where_they_land(shape):
    model = sr.catalogue.get("schreiber", "fig1c", sigma=2, survival=0.3)
    model += terms.SeedBank(germination="0.6*(x > 3)", seed_survival=0.8)
    model += terms.Juveniles(maturation=0.4, juvenile_death=0.25)
    state, start = random_start(model, shape)
    run = sr.simulate(model, ring(shape), start, until=6)
    sprouts, b = 0.6 * (np.arange(shape[-1]) >= 3), per_species(shape, 0.75, 0.25)
    # A Gaussian, integrated over cells, which adds 1/12 to its variance.
    kernel = np.diff(norm.cdf(np.arange(-20.5, 21), scale=(2**2 - 1 / 12) ** 0.5))
    seeds, young, plants = state.swapaxes(0, 1)
    for _ in range(6):
        shed = 100 * plants**2 / (plants + b * plants[::-1]) / (1 + plants + 0.2 * plants[::-1])
        for axis in range(1, shed.ndim):
            shed = correlate1d(shed, kernel, axis, mode="wrap")
        bank = shed + 0.8 * seeds
        seeds, plants = (1 - sprouts) * bank, 0.3 * plants + 0.4 * young
        young = 0.35 * young + sprouts * bank
    expected = np.stack([seeds, young, plants], axis=1)
    assert run.stage_density[-1].values == pytest.approx(expected, rel=1e-9)


def test_a_seed_bank_rests_at_its_exact_densities():
    bank = terms.SeedBank(germination=0.4, seed_survival=0.7)
    run = sr.simulate(sr.catalogue.get("schreiber") + bank, None, [1, 0], until=100)
    assert float(run.stage_density[-1, 0].sel(stage="adult")) == pytest.approx(67.9655, abs=1e-4)
    assert float(run.density[-1, 0]) == pytest.approx(169.9138, abs=1e-4)


@pytest.mark.parametrize("start", [3, 1000])
@pytest.mark.parametrize("excess", [0.99, 1.01])
def test_enough_sterile_males_remove_a_species_from_any_start(start, excess):
    r, d = 4, 0.25
    model = sr.Model.from_formulas(["n"], birth=r, death=f"{d} + n")
    held = excess * (r**0.5 - d**0.5) ** 2
    release = {"time": 0, "stage": "sterile", "add": held}
    run = sr.simulate(
        model + terms.SterileMales(sterile_death=0), None, [start], events=release, until=500
    )
    upper_root = np.roots([1, d + held - r, d * held]).real.max()
    assert float(run.density[-1, 0]) == pytest.approx(upper_root * (excess < 1), abs=1e-5)
    assert np.isnan(run.extinction_time[0]) == (excess < 1)
    assert float(run.stage_density[-1, 0, -1]) == pytest.approx(held)


def test_ever_faster_maturation_gives_back_the_plain_model():
    plain, line = sr.catalogue.get("kishi-nakazawa", "fig4b"), sr.Landscape.line(20, 80)
    settings = {"until": 5, "frames": 2, "tolerance": 1e-8}
    expected = sr.simulate(plain, line, sr.initial.contact(density=1), **settings).density
    errors = []
    for rate in (1e3, 1e5):
        start = sr.initial.contact(stages={"adult": 1})
        run = sr.simulate(plain + terms.Juveniles(maturation=rate), line, start, **settings)
        errors.append(float(abs(run.density - expected).max()))
    assert errors[1] < 1e-4
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)  # It is of first order.


@pytest.mark.parametrize("name", ["kishi-nakazawa", "schreiber"])
def test_equal_sexes_meet_the_plain_models_weather_on_a_map(name):
    plain, shape = sr.catalogue.get(name), {"origin": (10, 60), "geographic": True}
    space = sr.Landscape((0.1, 0.04), (10, 8), habitat="x + y < 70.11", **shape)
    settings = {"noise": sr.Noise(sd=0.3, length=2), "seed": 5, "until": 3, "tolerance": 1e-7}
    sexed = plain + terms.Sexes(female_share=0.3) + terms.SterileMales()
    one, two = (sr.simulate(each, space, frames=2, **settings) for each in (plain, sexed))
    np.testing.assert_allclose(two.density, one.density, rtol=1e-5, atol=1e-7)
    assert (
        float(abs(sr.simulate(plain, space, until=3, frames=2).density - one.density).max()) > 0.01
    )


def closed_cycle(time):
    names = ["a", "b", "c"]
    stages = {
        name: {
            "becomes": {to: f"{name}{to}*u.{to}/(1 + u + v)" for to in names if to != name},
            "death": 0,
        }
        | ({"mobility": f"m{name}"} if time == "continuous" else {})
        for name in names
    }
    keys = [a + b for a in ["m"] * (time == "continuous") + names for b in names if a != b]
    parameters = dict.fromkeys(keys, 0.1) | ({"sigma": 1} if time == "generations" else {})
    return sr.Model.from_formulas(["u", "v"], stages=stages, parameters=parameters, time=time)


@pytest.mark.filterwarnings("ignore:The front at")  # The start is rough, on purpose.
@pytest.mark.parametrize("time", ["continuous", "generations"])
@pytest.mark.parametrize("shape", SHAPES)
def test_flows_between_stages_conserve_individuals(time, shape):
    model, generator = closed_cycle(time), np.random.default_rng(7)
    for seed in range(4):
        values = {key: generator.uniform(0, 1, 2).tolist() for key in model.parameters}
        state, start = random_start(model, shape, seed)
        run = sr.simulate(model.with_parameters(values), ring(shape), start, until=8, frames=3)
        totals = state.reshape(2, -1).sum(axis=1)
        assert run.total.values == pytest.approx(np.tile(totals, (3, 1)), rel=1e-12)
        assert abs(run.stage_total[-1] - run.stage_total[0]).max() > 0.1


@pytest.mark.parametrize("time", ["continuous", "generations"])
def test_splitting_a_stage_into_two_identical_ones_changes_nothing(time):
    def model(halves):
        young = " + ".join(f"{name}.{half}" for name in "uv" for half in halves)
        births = ["r*u.old/(u.old + b*v.old)", "r*v.old/(v.old + b*u.old)"]
        offspring = {k: [f"{share}*{each}" for each in births] for k, share in halves.items()}
        rates = {"death": f"0.6 - 0.6/(1 + {young})", "becomes": {"old": "g"}}
        stages = {**dict.fromkeys(halves, rates), "old": {"offspring": offspring, "death": 0.5}}
        moving = "m" if time == "continuous" else "sigma"
        parameters = {"r": 1, "b": 1, "g": 0.3, "p": 0.5, moving: 1}
        return sr.Model.from_formulas(["u", "v"], stages=stages, parameters=parameters, time=time)

    whole, split = model({"young": "1"}), model({"first": "p", "second": "(1 - p)"})
    generator, line = np.random.default_rng(3), sr.Landscape.line(6, 24)
    for _ in range(3):
        values = {"r": generator.uniform(1.1, 1.4), "b": generator.uniform(1, 2, 2).tolist()}
        values |= {"g": generator.uniform(0.3, 0.4), "p": generator.uniform(0.1, 0.9)}
        start = sr.initial.contact(0.8, stages={"old": 1})
        settings = {"until": 60, "frames": 4, "tolerance": 1e-8, "extinction_threshold": 1e-3}
        one, two = (
            sr.simulate(each.with_parameters(values), line, start, **settings)
            for each in (whole, split)
        )
        assert two.density.values == pytest.approx(one.density.values, abs=1e-6)
        assert np.isfinite(one.extinction_time[1])
        assert abs(two.extinction_time[1] / one.extinction_time[1] - 1) < 1e-3


def test_a_start_is_shared_as_at_the_equilibrium_alone_or_given_by_stage():
    def first(start):
        return sr.Simulation(larvae(), None, start).stage_density.values

    assert first([32.9, 3.29]) == pytest.approx(np.array([[9.4, 23.5], [0.94, 2.35]]))
    assert first(sr.initial.uniform(stages={"adult": [20, 5]})).tolist() == [[0, 20], [0, 5]]
    with pytest.raises(sr.InputError, match="Did you mean 'adult'"):
        first(sr.initial.uniform(stages={"adults": 1}))
    with pytest.raises(sr.InputError, match="both a density and stages"):
        first(sr.initial.uniform(1, stages={"adult": 1}))


def test_events_release_or_remove_one_stage_or_the_whole_species():
    def after(**event):
        start = sr.initial.uniform(stages={"larva": 2, "adult": 4})
        live = sr.Simulation(larvae(), None, start, events={"time": 0, "species": "v", **event})
        assert live.stage_density[0].values.tolist() == [2, 4]
        return live.stage_density[1].values

    assert after(stage="adult", add=3) == pytest.approx([2, 7])
    assert after(stage="larva", remove=0.75) == pytest.approx([0.5, 4])
    assert after(remove=0.5) == pytest.approx([1, 2])
    assert after(add=32.9) == pytest.approx([11.4, 27.5])
    with pytest.raises(sr.InputError, match=r"In event 1: Unknown stage 'lava'\. Did you mean"):
        after(stage="lava", add=1)


def test_setting_the_density_keeps_each_cells_stages_in_proportion():
    start = sr.initial.uniform(stages={"larva": [1, 0], "adult": [3, 0]})
    live = sr.Simulation(larvae(), None, start)
    live.density = [8, 32.9]
    assert live.stage_density.values == pytest.approx(np.array([[2, 6], [9.4, 23.5]]))
    live.stage_density = live.stage_density.T * 2
    assert live.density.values == pytest.approx([16, 65.8])


def test_an_edge_holds_a_species_as_at_its_equilibrium_or_one_stage():
    for fixed in ({"u": 32.9}, {"u.adult": 23.5}):
        line = sr.Landscape.line(4, 16, boundary={"left": {"fixed": fixed}})
        run = sr.simulate(larvae(), line, [0, 0], until=150, frames=2)
        assert pytest.approx(np.tile([9.4, 23.5], (16, 1))) == run.stage_density[-1, 0].values.T

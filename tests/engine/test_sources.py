"""Births into a variable that is empty there: hybrids, stages and immigrants."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spatialri as sr

LINE, SQUARE = sr.Landscape.line(1, 6), sr.Landscape.rectangle(1, 6)
SPACES = {"well mixed": None, "line": LINE, "rectangle": SQUARE}
IN_GENERATIONS = {"time": "generations", "parameters": {"sigma": 0.5}}
HYBRIDS = sr.Model.from_formulas(
    ["u", "v", "h"],
    birth=["5*u/(u+0.5*v)/(1+u+v+h)", "5*v/(v+0.5*u)/(1+u+v+h)", "u*v/h/(1+u+v+h)"],
    time="generations",
    parameters={"sigma": 1},
)
LARVAE = sr.Model.from_formulas(
    ["L", "A"], birth=["3*A/L", "0.1*L/A"], death=["0.15 + L", 0.1], mobility=[0, 0.05]
)


def born_to_u(birth, *, death=1, generations=False):
    """u keeps its density, and gives birth to h."""
    kind = IN_GENERATIONS if generations else {"mobility": 0.1}
    return sr.Model.from_formulas(["u", "h"], birth=[1, birth], death=[1, death], **kind)


@pytest.mark.slow
def test_hybrids_are_born_where_two_ranges_meet():
    """Plain NumPy gives these means."""
    start = ["4*(x<20)", "4*(x>=20)", 0]
    run = sr.simulate(HYBRIDS, sr.Landscape.line(40, 80), start, until=50)
    np.testing.assert_allclose(run.mean_density[-1], [1.9335, 1.9335, 0.0305], atol=5e-5)
    assert run.extinction_time.isnull().all()


@pytest.mark.slow
def test_a_seed_bank_fills_the_line():
    model = sr.Model.from_formulas(
        ["S", "P"],
        birth=["20*P/(1+P)/S", "0.4*S/P"],
        death=[0.58, 1],
        time="generations",
        parameters={"sigma": [1, 0]},
    )
    run = sr.simulate(model, sr.Landscape.line(100, 200), ["1.0*(x<5)"] * 2, until=200)
    plants = 0.4 * 20 / 0.58 - 1
    np.testing.assert_allclose(run.density[-1].T, [[plants / 0.4, plants]] * 200, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "engine"),
    [
        (sr.Landscape.line(10, 50), "spatialri"),
        (sr.Landscape.line(10, 50), "py-pde"),
        (sr.Landscape.rectangle((10, 1), (50, 2)), "spatialri"),
    ],
)
def test_larvae_that_stay_put_spread_through_their_adults(space, engine):
    def change(time, state):
        larvae, adults = state.reshape(2, -1)
        spreading = np.diff(np.pad(adults, 1, "edge"), 2) * 0.05 / 0.2**2
        return np.ravel(
            [3 * adults - larvae * (0.15 + larvae), 0.1 * (larvae - adults) + spreading]
        )

    start = np.tile(np.arange(50) < 5, 2)
    expected = solve_ivp(change, (0, 20), 1.0 * start, rtol=1e-10, atol=1e-14).y[:, -1]
    run = sr.simulate(LARVAE, space, ["1.0*(x<1)"] * 2, until=20, engine=engine)
    found = run.density[-1].isel(y=0, missing_dims="ignore")
    np.testing.assert_allclose(found, expected.reshape(2, -1), atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("birth", "total"),
    [
        ("u/h", lambda h: 2),
        ("u*h^-1 - 0.25", lambda h: 2 - h / 4),
        ("(u + h/2)^2/(h*u + h^2)", lambda h: (2 + h / 2) ** 2 / (2 + h)),
        ("where(u > 1, max(u/h, 0.5), 0)", lambda h: max(2, h / 2)),
        ("sqrt(u/h^2 + 0.1)", lambda h: np.sqrt(2 + h * h / 10)),
        ("0.1*u/(1 - exp(-h))", lambda h: 0.2 * (h / -np.expm1(-h) if h else 1)),
    ],
)
def test_total_births_count_however_they_are_written(birth, total):
    run = sr.simulate(born_to_u(birth), None, [2, 0], until=3)
    exact = solve_ivp(lambda t, h: total(h[0]) - h, (0, 3), [0], rtol=1e-11, atol=1e-13).y[0, -1]
    assert float(run.density[-1, 1]) == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_the_unit_of_a_species_that_starts_empty_does_not_matter(space, unit):
    model = sr.Model.from_formulas(
        ["u", "h"], birth=[0, "k*u/h"], death=[0, "h/k"], mobility=0.1, parameters={"k": unit}
    )
    run = sr.simulate(model, space, [4, 0], until=1, frames=3)
    np.testing.assert_allclose(run.mean_density[:, 1], 2 * unit * np.tanh([0, 1, 2]), rtol=1e-4)


@pytest.mark.slow
def test_a_gain_among_the_deaths_counts_and_a_fixed_harvest_ends_at_zero():
    run = sr.simulate(born_to_u(0, death="1 - u/h"), None, [2, 0], until=3)
    assert float(run.density[-1, 1]) == pytest.approx(2 * -np.expm1(-3), rel=1e-5)
    run = sr.simulate(born_to_u("(u - 3)/h", death=0), None, [2, 1], until=3, frames=7)
    np.testing.assert_allclose(run.density[:, 1], [1, 0.5, 0, 0, 0, 0, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("generations", [False, True])
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_without_a_source_a_species_stays_exactly_absent(space, generations):
    run = sr.simulate(born_to_u("u/h", generations=generations), space, [0, 0], until=5)
    assert not run.density.any()


@pytest.mark.slow
@pytest.mark.parametrize("birth", ["u/sqrt(h)", "(1 - exp(-u*h))/h", "u*h/(u + h)/h"])
def test_births_that_vanish_with_density_are_no_source(birth):
    assert not sr.simulate(born_to_u(birth), None, [2, 0], until=5).density[:, 1].any()


@pytest.mark.slow
@pytest.mark.parametrize("generations", [False, True])
def test_nobody_is_born_outside_the_habitat(generations):
    space = LINE.replace(
        habitat="abs(x - 0.5) > 0.1", outside="lethal" if generations else "barrier"
    )
    model = born_to_u("2/h", generations=generations)
    run = sr.simulate(model, space, [0, 0], until=1)
    # What lands in the habitat, of the offspring of parents who replace themselves.
    expected = sr.simulate(model, space, [2, 0], until=1).total[-1, 0]
    assert float(run.total[-1, 1] / expected) == pytest.approx(
        1 if generations else 1 - np.exp(-1), 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("generations", [False, True])
@pytest.mark.parametrize("individuals", [None, 1e10])
def test_the_well_mixed_limit_averages_an_uneven_source(generations, individuals):
    model, noise = born_to_u("2*x*u/h", generations=generations), sr.Noise(individuals=individuals)
    run = sr.simulate(model, LINE, [2, 0], noise=noise, until=2, well_mixed=True, seed=1)
    expected = 2 if generations else 2 * -np.expm1(-2)
    assert float(run.density[-1, 1]) == pytest.approx(expected, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("generations", [False, True])
@pytest.mark.parametrize("space", [None, sr.Landscape.line(1, 2)])
def test_immigrants_are_poisson_in_number(space, generations):
    model, noise = born_to_u("0.1/h", generations=generations), sr.Noise(individuals=50)
    run = sr.simulate(model, space, [0, 0], noise=noise, until=2, frames=2, replicates=2000, seed=1)
    counts, mean = 50 * run.total[:, -1, 1].to_numpy(), 5 if generations else 5 * -np.expm1(-2)
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-9)
    assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / 2000))
    assert counts.var() == pytest.approx(mean, rel=0.15)
    assert not run.attrs["settled"]


@pytest.mark.slow
def test_environmental_noise_multiplies_births_into_an_empty_cell():
    model, noise = born_to_u("u/h", generations=True), sr.Noise(sd=[0, 0.5])
    run = sr.simulate(model, None, [1, 0], noise=noise, until=1, replicates=2000, seed=1)
    assert float(np.log(run.density[:, 1, 1]).std()) == pytest.approx(0.5, rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("generations", [False, True])
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@pytest.mark.parametrize("individuals", [None, 1000])
@pytest.mark.parametrize("events", [None, {"time": 1, "species": "u", "add": 1}])
def test_infinite_births_are_the_same_error_everywhere(space, generations, individuals, events):
    model, noise = born_to_u("u/h^2", generations=generations), sr.Noise(individuals=individuals)
    words = f"t = {int(bool(events))}, .* for 'h': its births are infinite where 'h' is absent"
    with pytest.raises(sr.SimulationError, match=words):
        sr.simulate(model, space, [0 if events else 1, 0], noise=noise, events=events, until=3)


@pytest.mark.parametrize(
    ("birth", "start", "absent"),
    [("exp(1/h)", [1, 0], "h"), ("-u*log(h)/h", [1, 0], "h"), ("1/u", [0, 1], "u")],
)
def test_other_infinite_births_name_what_is_absent(birth, start, absent):
    with pytest.raises(sr.SimulationError, match=f"births are infinite where '{absent}' is absent"):
        sr.simulate(born_to_u(birth), SQUARE, start, until=3)


@pytest.mark.parametrize("events", [None, {"time": 1, "species": "u", "add": 1}])
def test_a_negative_chance_of_dying_is_refused_in_an_empty_cell_too(events):
    model = born_to_u(0, death="0.5 - u/h", generations=True)
    with pytest.raises((sr.InputError, sr.SimulationError), match="another stage are births"):
        sr.simulate(model, None, [0 if events else 1, 0], events=events)


def test_births_that_would_be_infinite_are_fine_while_somebody_is_there():
    run = sr.simulate(born_to_u("u/h^2"), None, [4, 1], until=30)
    assert float(run.density[-1, 1]) == pytest.approx(2)


@pytest.mark.slow
def test_a_sweep_does_not_stop_while_immigrants_may_come():
    model = {"species": ["n"], "birth": "a*(t > 50)/n", "death": 1}
    sweep = sr.sweep(
        {"model": model | {"parameters": {"a": 1}}, "initial": {"density": 0}},
        {"a": [1, 2]},
        workers=1,
    )
    np.testing.assert_allclose(sweep.well_mixed_mean_density.squeeze(), [1, 2], rtol=1e-6)


def test_a_steady_pattern_has_hybrids_though_the_given_state_has_none():
    space = sr.Landscape.line(4, 8)
    model = sr.Model.from_formulas(["u", "h"], birth=["2/(1+u)", "u/2/h"], **IN_GENERATIONS)
    answer = sr.patterns.steady(model, space, start=[np.ones(8), np.zeros(8)], within=10)
    np.testing.assert_allclose(answer.state[:, 0].T, [[1, 0.5]] * 8)


@pytest.mark.parametrize(
    ("analysis", "model", "words"),
    [
        (sr.fronts.front, HYBRIDS, "only u and v are present, but h is born there too"),
        (sr.fronts.front, LARVAE, "only L is present, but A is born there too"),
        (sr.thresholds.smallest_habitat, LARVAE, "only L is present, but A is born there too"),
        (sr.theory.invasion, LARVAE, "L and A give birth to each other"),
    ],
)
def test_an_analysis_that_would_leave_out_those_births_refuses(analysis, model, words):
    with pytest.raises(sr.InputError, match=words):
        analysis(model)


def test_empty_ground_is_not_called_stable_against_a_life_cycle():
    answer = sr.patterns.dispersion(LARVAE)
    assert len(answer) == 1 and "L and A are absent there" in str(answer)


@pytest.mark.slow
def test_the_split_of_growth_counts_births_into_empty_cells():
    """h is in half of the cells, and 2 are born in every cell: 4 per head, less 1 that dies."""
    answer = sr.compare(born_to_u("u*(t < 9)/h"), LINE, [2, "x < 0.5"], until=1, frames=2)
    assert float(answer.growth["spatial"][0, 1]) == pytest.approx(3)
    assert "only the saved frames count" in str(answer)

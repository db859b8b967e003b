"""Species with stages in the deterministic steppers: accuracy, edges, and rates out of range."""

import numpy as np
import pytest
from scipy import integrate, linalg

import spatialri as sr
from spatialri.engine.codegen import jit
from spatialri.engine.control import Batch
from spatialri.engine.stages import Links, joint_growth
from spatialri.model.census import Census
from tests.engine import life_cycle
from tests.engine.life_cycle import CONTINUOUS, GENERATIONS, last, start

LINE, PLANE = sr.Landscape.line(4, 4), sr.Landscape.rectangle(4, 4)
UNEVEN = {"hatch": "0.4 + 0.4 * (x > 2)"}
"""Its mean is the usual value, so the well-mixed limit is the usual model."""
SETTINGS = {"mixed": (None, {}), "line": (LINE, {}), "plane": (PLANE, {}), "uneven": (LINE, UNEVEN)}
EVERYWHERE = pytest.mark.parametrize("setting", SETTINGS)
BOTH = pytest.mark.parametrize("model", [CONTINUOUS, GENERATIONS], ids=lambda model: model.time)


def simulate(model, setting, initial, **run):
    space, values = SETTINGS[setting]
    model, run = model.with_parameters(values), {"frames": 2, "well_mixed": bool(values)} | run
    return sr.simulate(model, space, initial, **run)


def in_first_cell(run):
    return last(run).reshape(2, 3, -1)[..., 0]


def solved(first, until, rate, **options):
    """With errors relative to each density, however small."""
    options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-60, "first_step": 1e-6} | options
    flat = integrate.solve_ivp(
        lambda _, n: rate(n.reshape(first.shape)).ravel(), (0, until), first.ravel(), **options
    )
    return flat.y[:, -1].reshape(first.shape)


def test_joint_growth_is_the_leading_eigenvalue():
    generator = np.random.default_rng(1)
    for _ in range(100):
        matrix = 10 ** generator.uniform(-2, 3, (5, 5)) * (generator.random((5, 5)) < 0.4)
        losses = 10 ** generator.uniform(-2, 3, 5)
        np.fill_diagonal(matrix, 0)
        targets, sources = np.nonzero(matrix)
        links = Links(np.stack([sources, targets, 0 * sources], axis=1), np.zeros((5, 5)))
        rates = matrix[targets, sources]
        exact = max(0, np.linalg.eigvals(matrix - np.diag(losses)).real.max())
        assert exact <= joint_growth(links, rates, rates / losses[sources]) <= 1.1 * exact


@pytest.mark.slow
@EVERYWHERE
def test_a_species_that_falls_to_a_trace_keeps_its_digits_and_recovers(setting):
    """Eggs and larvae start empty, and outlast the adults."""
    space, values = SETTINGS[setting]
    model = CONTINUOUS.with_parameters(values, r=0.5, mu=5.0)
    options = {"well_mixed": True, "tolerance": 1e-3} if values else {}  # Its steps are dear.
    live = sr.Simulation(model, space, start(adult=1), until=200, **options)
    live.advance(110)
    low = linalg.expm(110 * life_cycle.projection(r=0.5, mu=5.0))[:, 2]
    assert low.max() < 1e-19
    np.testing.assert_allclose(live.stage_density.values.reshape(6, -1)[:3, 0], low, rtol=2e-3)
    live.set_parameters(r=2.0, mu=0.3)
    live.advance(200)
    high = linalg.expm(90 * life_cycle.projection()) @ low
    np.testing.assert_allclose(live.stage_density.values.reshape(6, -1)[:3, 0], high, rtol=2e-3)


@pytest.mark.slow
@EVERYWHERE
def test_a_species_invades_from_a_trace(setting):
    first, values = np.array([[0, 0, 1e-12], [0, 0, 1]]), {"c": 1.0, "mu": np.array([0.1, 0.3])}
    model = CONTINUOUS.with_parameters(c=1.0, mu=[0.1, 0.3])
    found = in_first_cell(simulate(model, setting, start(adult=[1e-12, 1]), until=300))
    exact = solved(first, 300, lambda n: life_cycle.change(n, **values))
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [sr.Landscape.line(150, 150), sr.Landscape.rectangle((150, 2), (150, 2))], ids=repr
)
def test_a_pulled_front_is_not_shifted_and_its_young_stay_put(space):
    """No two of the three stages supply each other."""
    first = np.zeros((2, 3, 150))
    first[0, 2, :3] = 1

    def rate(state):
        change, adults = life_cycle.change(state, c=1.0, r=20.0), state[:, 2]
        change[:, 2] += np.diff(np.pad(adults, [(0, 0), (1, 1)], mode="edge"), 2)
        return change

    exact = solved(first, 80, rate, rtol=1e-7)[0]
    assert exact[2, 90] > 10 > 100 * exact[2, -1]
    model = CONTINUOUS.with_parameters(c=1.0, r=20.0)
    run = sr.simulate(model, space, start(adult=["x < 3", 0]), until=80, frames=2)
    found = last(run).reshape(2, 3, -1, 150)
    assert abs(found[0, :, 0] - exact).max() < 1e-3 * exact.max() and not found[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["mixed", "line", "plane"])
@pytest.mark.parametrize("speed", [1e6, 1e13])
def test_instant_maturing_gives_the_plain_model(setting, speed):
    """The second speed is beyond the cap on losses."""
    model = CONTINUOUS.with_parameters(hatch=speed, grow=speed, c=1.0)
    profile = "0.01 * x**3" if SETTINGS[setting][0] else 0.01
    run = simulate(model, setting, start(adult=[profile, 0]), until=3)
    first = run.density.isel(time=0, species=0).to_numpy().reshape(-1)[:4]

    def rate(n):
        return n * (2 / (1 + n) - 0.3) + np.diff(np.pad(n, 1, mode="edge"), 2)

    found = run.density.isel(time=-1, species=0).to_numpy().reshape(-1)[:4]
    np.testing.assert_allclose(found, solved(first, 3, rate), rtol=2e-4)


@pytest.mark.slow
@BOTH
@EVERYWHERE
def test_an_exact_tie_holds(model, setting):
    model, level = model.with_parameters(b=0.9, c=1.0, r=6.0), "1 + x" if setting != "mixed" else 1
    found = last(simulate(model, setting, start(adult=level), until=600, tolerance=1e-2))
    assert (found[0] == found[1]).all() and found.min() > 0.1


def test_two_of_three_species_are_twins_though_all_have_empty_stages():
    state = np.array([0, 1, 0, 2, 0, 2.0]).reshape(1, 6, 1, 1)
    census = Census(("u", "v", "w"), stages=("larva", "adult"))
    assert Batch.starting_from(state, 0.0, census=census).twins.tolist() == [[-1] * 4 + [2, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["mixed", "uneven"])
def test_generations_follow_their_map(setting):
    values, state = {"b": 0.3, "c": 1.0, "k": 0.1}, np.array([[0, 0, 1.0], [0.5, 0, 0.3]])
    initial = start(egg=[0, 0.5], adult=[1, 0.3])
    run = simulate(GENERATIONS.with_parameters(values), setting, initial, until=12)
    for _ in range(12):
        state = state + life_cycle.change(state, **values)
    np.testing.assert_allclose(last(run), state, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["line", "plane", "uneven"])
def test_females_that_meet_no_male_do_not_stall_the_run(setting):
    """Their chance of a right mating is 0/0, and infinitely steep."""
    mated = ["2 * u.male / (u.male + v.male)", "2 * v.male / (u.male + v.male)"]
    stages = {
        "female": {"offspring": {"female": mated, "male": mated}, "death": "mu", "mobility": 1},
        "male": {"death": "mu"},
    }
    space, values = SETTINGS[setting]
    parameters = {"mu": "0.4 + 0.2 * (x > 2)" if values else 0.5}
    model = sr.Model.from_formulas(["u", "v"], stages=stages, parameters=parameters)
    run = sr.simulate(model, space, start(female=[1, 0]), until=4, well_mixed=bool(values))
    np.testing.assert_allclose(last(run)[0, 0], np.exp(-2), rtol=1e-4)
    assert not last(run)[0, 1].any()


# Rates out of range.


@BOTH
@EVERYWHERE
@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"k": 1.0}, r"at which 'u.larva' becomes 'u.adult' is -0.6 at t = 0, .* not be negative"),
        ({"q": 3.0}, r"number of 'u.egg' born per 'u.adult' is -1 at t = 0, .* not be negative"),
    ],
)
def test_a_negative_flow_is_refused_before_compiling(model, setting, values, words):
    before = len(jit.compilations)
    with pytest.raises(sr.InputError, match=words):
        simulate(model.with_parameters(values), setting, start(egg=1, larva=1, adult=1), until=1)
    assert len(jit.compilations) == before


def test_a_stage_that_is_about_to_fill_is_checked_too():
    with pytest.raises(sr.InputError, match=r"rate at which 'u.larva' becomes 'u.adult' is -0.6"):
        simulate(CONTINUOUS.with_parameters(k=1.0), "mixed", start(egg=1, adult=1), until=1)


@pytest.mark.slow
@BOTH
@EVERYWHERE
def test_a_flow_that_turns_negative_with_density_stops_the_run(model, setting):
    with pytest.raises(sr.SimulationError, match=r"number of 'u.egg' born per 'u.adult' is -"):
        simulate(model.with_parameters(q=0.1), setting, start(egg=99, larva=[900, 0]), until=5)


@pytest.mark.slow
@BOTH
def test_a_flow_that_turns_negative_in_time_stops_the_run(model):
    model = model.with_parameters(grow="0.4 - 0.41 * (t > 2.5)")
    with pytest.raises(sr.SimulationError, match=r"becomes 'u.adult' is -0.01 at t = (2.5|3),"):
        simulate(model, "mixed", start(egg=1), until=5)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["mixed", "line", "plane"])
def test_a_flow_may_come_to_rest_at_zero(setting):
    model = CONTINUOUS.with_parameters(d=0, mu=0, r=0, k=0.4)
    np.testing.assert_allclose(
        in_first_cell(simulate(model, setting, start(larva=5), until=200))[0], [0, 4, 1], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["line", "uneven"])
def test_chances_must_not_add_up_to_more_than_one(setting):
    model = GENERATIONS.with_parameters(k=-0.1)
    words = r"sum of the chances that 'u.larva' dies or becomes another stage is 1\.[0-9]+ at t = "
    with pytest.raises(sr.InputError, match=words + "0"):
        simulate(model, setting, start(larva=1, adult=6), until=1)
    with pytest.raises(sr.SimulationError, match=words + "[1-9]"):
        simulate(model, setting, start(larva=1, adult=1), until=50)


@pytest.mark.slow
def test_a_share_of_the_offspring_must_not_be_negative_where_they_land():
    class Dormancy(sr.Term):
        dormant = sr.Parameter(0.5, high=2.0)

        def life_cycle(self, focal, cycle):
            cycle.add("seed", becomes={"adult": 1})
            cycle.born_into({"seed": focal.dormant, "adult": 1 - focal.dormant})

    model = sr.catalogue.get("schreiber", species=1) + Dormancy(dormant="x / 3")
    with pytest.raises(
        sr.SimulationError, match=r"enters '.*adult' is -0.166667 at t = 0, at x = 3.5"
    ):
        sr.simulate(model, LINE, start(adult="x < 1"), until=1)


@pytest.mark.slow
def test_py_pde_stops_at_a_negative_flow_too():
    model, initial = CONTINUOUS.with_parameters(q=0.1), start(egg=99, larva=[60, 0])
    with pytest.raises(sr.SimulationError, match=r"number of 'u.egg' born per 'u.adult' is -"):
        simulate(model, "line", initial, until=5, engine="py-pde")


@pytest.mark.slow
def test_stages_that_explode_are_said_to():
    with pytest.raises(sr.SimulationError, match=r"blew up .* for 'u\."):
        simulate(CONTINUOUS.with_parameters(q=-1.0), "mixed", start(adult=[1, 0]), until=50)


# Edges of fixed density.


@pytest.mark.slow
@BOTH
def test_ground_beside_a_mainland_at_rest_fills_to_the_same_state(model):
    """An adult replaces itself where 2 / (1 + n) * (6 / 7) * (4 / 5) = 0.3."""
    adults = 2 * 6 / 7 * 4 / 5 / 0.3 - 1
    resting = adults * np.array([0.3 / 0.4 * 0.5 / 0.6, 0.3 / 0.4, 1])
    space = LINE.replace(boundary={"left": {"fixed": [resting.sum(), 0]}})
    run = sr.simulate(model.with_parameters(c=1.0), space, [0, 0], until=300, frames=2)
    np.testing.assert_allclose(last(run)[0].T, [resting] * 4, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("at_the_edge", [0.4, 1.0])
def test_a_mainlands_seeds_germinate_where_they_land(at_the_edge):
    """It sends as many as a plain mainland with as many deaths."""
    plain = sr.catalogue.get("schreiber", species=1, sigma=2.0)
    germination = np.array([at_the_edge, 0.2, 0.4, 0.9])
    model = plain + sr.terms.SeedBank(germination=germination, seed_survival=0.7)

    def arrivals(model, fixed):
        return sr.simulate(model, LINE.replace(boundary={"left": {"fixed": fixed}}), [0], until=1)

    name = plain.species[0]
    found = last(arrivals(model, {f"{name}.seed": 50, f"{name}.adult": 20}))[0]
    seeds = arrivals(plain, 0.3 * 50 + 20).density[-1, 0].to_numpy()
    np.testing.assert_allclose(found, [seeds * (1 - germination), seeds * germination], rtol=1e-12)


def test_a_mainland_of_sterile_males_which_would_send_nobody_is_refused():
    model = sr.catalogue.get("schreiber", species=1) + sr.terms.SterileMales()
    space = LINE.replace(boundary={"left": {"fixed": {"species 1.sterile": 30}}})
    with pytest.raises(sr.InputError, match="and no others"):
        sr.simulate(model, space, [0], until=1)


# The warning on coarse grids.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "initial"),
    [
        ({"c": 1.0, "r": 20.0}, start(adult=[0, "x < 10"])),
        ({"c": 1.0, "r": 20.0, "b": [0.5, 0.7]}, sr.initial.contact(width=0)),
    ],
    ids=["invasion", "contact"],
)
def test_a_grid_is_called_coarse_only_if_it_is(values, initial):
    space = sr.Landscape.line(150, 150)
    sr.simulate(CONTINUOUS.with_parameters(values, m=2.0), space, initial, until=40)
    with pytest.warns(sr.SpatialriWarning, match="too narrow for the grid"):
        sr.simulate(CONTINUOUS.with_parameters(values, m=0.01), space, initial, until=100)


@pytest.mark.slow
def test_a_step_in_a_stage_that_does_not_move_is_no_front():
    model = CONTINUOUS.with_parameters(hatch=0.001, d=0.001, c=100.0, m=3.0)
    sr.simulate(model, sr.Landscape.line(40, 40), start(egg="100 * (x < 20)"), until=100)

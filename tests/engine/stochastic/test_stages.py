"""Whole individuals with stages: one that matures leaves a stage and enters the next."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg

import spatialri as sr
from tests.engine import life_cycle
from tests.engine.life_cycle import CONTINUOUS, GENERATIONS, NOTHING_BUT_MATURING, last, start
from tests.engine.sampling import assert_alike, assert_mean, gillespie

pytestmark = pytest.mark.slow
BOTH = pytest.mark.parametrize("model", [CONTINUOUS, GENERATIONS], ids=lambda model: model.time)
LINE = sr.Landscape.line(2, 2)
UNEVEN = {"hatch": "0.4 + 0.4 * (x > 1)"}
"""On LINE its mean is the usual value, so the well-mixed limit is the usual model."""


def simulate(model, space, initial, individuals, **run):
    noise = sr.Noise(individuals=individuals)
    return sr.simulate(model, space, initial, noise=noise, **{"seed": 1, "frames": 2} | run)


def counts_at_end(model, averaged, initial, **run):
    """(replicate, species, stage), from the compiled steppers or that of uneven habitats."""
    if not averaged:
        return last(simulate(model, None, initial, 1, **run))
    return last(simulate(model.with_parameters(UNEVEN), LINE, initial, 0.5, well_mixed=True, **run))


def propagator(model, until, **values):
    matrix = life_cycle.projection(**values)
    if model.time == "continuous":
        return linalg.expm(until * matrix)
    return np.linalg.matrix_power(np.eye(3) + matrix, until)


@BOTH
@pytest.mark.parametrize("averaged", [False, True])
def test_a_closed_chain_is_multinomial_with_its_total_fixed(model, averaged):
    model, size = model.with_parameters(NOTHING_BUT_MATURING), 50
    options = {"until": 2, "replicates": 25 if averaged else 1000, "tolerance": 1e-3}
    counts = counts_at_end(model, averaged, start(egg=size), **options).reshape(-1, 3)
    chances = propagator(model, 2, **NOTHING_BUT_MATURING)[:, 0]
    assert (counts.sum(axis=1) == size).all()
    assert_mean(counts, size * chances)
    assert_mean((counts - size * chances) ** 2, size * chances * (1 - chances))


@BOTH
def test_every_frame_keeps_a_species_whole_in_each_piece_of_habitat(model):
    rooms = sr.Landscape.line(7, 7, habitat="abs(x - 3.5) > 0.5")
    model, initial = model.with_parameters(NOTHING_BUT_MATURING), start(egg="20 + x - 0.5")
    run = simulate(model, rooms, initial, 1, until=12, frames=38 if model is CONTINUOUS else 13)
    counts = np.nan_to_num(run.stage_density.to_numpy())
    assert (counts == np.rint(counts)).all() and counts.min() == 0
    assert (counts[..., :3].sum(axis=(2, 3)) == 63).all()
    assert (counts[..., 4:].sum(axis=(2, 3)) == 75).all()
    assert (np.diff(counts[:, :, 0], axis=0).sum(axis=-1) <= 0).all()  # Nobody becomes an egg.
    assert np.isnan(run.extinction_time).all()


@BOTH
def test_one_egg_founds_a_line_as_often_as_a_branching_process_does(model):
    def generating(lost):
        """The chance of being lost a generation later, or that plus its rate of change."""
        egg, larva, adult = lost
        brood = np.exp(2 * (egg - 1))
        return np.array(
            [
                0.1 + 0.6 * larva + 0.3 * egg,
                0.1 + 0.4 * adult + 0.5 * larva,
                (0.3 + 0.7 * adult) * (1 if model is CONTINUOUS else brood)
                + (model is CONTINUOUS) * 2 * adult * (egg - 1),
            ]
        )

    lost = np.zeros(3)
    if model is CONTINUOUS:
        solved = integrate.solve_ivp(lambda _, q: generating(q) - q, (0, 8), lost, rtol=1e-9)
        lost = solved.y[:, -1]
    for _ in range(8 * (model is GENERATIONS)):
        lost = generating(lost)
    run = simulate(model, None, start(egg=1), 1, until=8, replicates=1200, tolerance=1e-3)
    counts = last(run).reshape(-1, 3)
    assert_mean(~counts.any(axis=1), lost[0])
    assert_mean(counts, propagator(model, 8)[:, 0])
    # A species is lost with the last individual of any stage.
    assert (np.isnan(run.extinction_time.to_numpy().ravel()) == counts.any(axis=1)).all()


def test_the_time_of_loss_is_that_of_the_last_stage():
    model = CONTINUOUS.with_parameters(d=0, r=0, mu=1.0)
    run = simulate(model, None, start(egg=1), 1, until=50, replicates=500, tolerance=1e-3)
    assert_mean(run.extinction_time.to_numpy().ravel(), 1 / 0.6 + 1 / 0.4 + 1)


def test_two_cells_agree_with_an_exact_simulation():
    size, m, values = 10, 0.4, {"b": 0.5, "c": 1.0, "r": 3.0}

    def rates(counts):
        state = counts.T.reshape(2, 3, 2, -1)  # Species, stage, cell.
        local = size * life_cycle.flows(state / size, **values).reshape(24, -1)
        return np.vstack([local, m * state[:, 2].reshape(4, -1)]).T

    one = np.eye(2)
    local = np.einsum("fk,su,cd->fscukd", life_cycle.EFFECTS, one, one).reshape(24, 12)
    hops = np.einsum("k,su,cd->scukd", [0, 0, 1], one, one[::-1] - one).reshape(4, 12)
    first = np.array([[[6, 0], [2, 0], [2, 0]], [[0, 3], [0, 0], [1, 7]]])
    exact = gillespie(first.ravel(), rates, np.vstack([local, hops]), until=3, replicates=4000)
    initial = start(**{name: list(first[:, i] / size) for i, name in enumerate(life_cycle.STAGES)})
    model = CONTINUOUS.with_parameters(values, m=m)
    run = simulate(model, LINE, initial, size, until=3, replicates=800, tolerance=1e-4)
    counts = np.rint(last(run).reshape(-1, 12) * size)
    for statistic in (np.asarray, np.square, lambda n: n == 0, lambda n: n * np.roll(n, 2, 1)):
        assert_alike(statistic(counts), statistic(exact))


@pytest.mark.parametrize("averaged", [False, True])
def test_means_are_of_second_order_in_the_leap(averaged):
    values, first = {"b": 0.3, "c": 1.0, "k": 0.2, "r": 6.0}, np.array([[0, 0, 1.0], [0.5, 0, 0.3]])
    exact = integrate.solve_ivp(
        lambda _, flat: life_cycle.change(flat.reshape(2, 3), **values).ravel(),
        *((0, 4 if averaged else 20), first.ravel()),
        rtol=1e-11,
        atol=1e-13,
    )
    model = CONTINUOUS.with_parameters(values | (UNEVEN if averaged else {}))

    def error(tolerance):
        initial = start(egg=[0, 0.5], adult=[1, 0.3])
        options = {"until": exact.t[-1], "tolerance": tolerance, "well_mixed": True}
        return abs(last(simulate(model, LINE, initial, 1e14, **options)).ravel() - exact.y[:, -1])

    # Leaps are in proportion to the root of the tolerance.
    coarse, fine = error(1e-5).max(), error(1e-6).max()
    assert coarse < 2e-3 and fine < coarse / 7


def test_nobody_is_born_before_there_is_a_male():
    mated = {"larva": "u.male / (u.male + v.male)"}
    stages = {
        "larva": {"becomes": {"male": 0.3, "female": 1e-12}},
        "female": {"offspring": mated},
        "male": {},
    }
    model = sr.Model.from_formulas(["u", "v"], stages=stages)
    initial = start(larva=[1, 0], female=[1, 0])
    counts = last(simulate(model, None, initial, 1, until=2, replicates=200))[:, 0]
    assert_mean(counts[:, 2] == 0, np.exp(-0.6))
    assert (counts[counts[:, 2] == 0, 0] == 1).all() and counts[:, 0].max() > 1


@pytest.mark.parametrize("mixed", [False, True])
def test_seeds_germinate_where_they_land(mixed):
    bank = sr.terms.SeedBank(germination="0.1 + 0.8 * (x > 1)", seed_survival=0.5)
    model = sr.catalogue.get("schreiber", species=1, lam=3.0, alpha=0.0, sigma=50) + bank
    initial, options = start(adult="20 * (x < 1)", seed=10), {"until": 1, "well_mixed": mixed}
    germination = np.array([0.1, 0.9])
    seeds = (60 / 2 + 10 * 0.5) * np.array([1 - germination, germination])
    expected = seeds.mean(axis=1) if mixed else seeds
    np.testing.assert_allclose(last(sr.simulate(model, LINE, initial, **options))[0], expected)
    assert_mean(last(simulate(model, LINE, initial, 1, replicates=200, **options))[:, 0], expected)


@BOTH
def test_a_fixed_edge_sends_whole_individuals_at_the_deterministic_rate(model):
    space = sr.Landscape.line(4, 4, boundary={"left": {"fixed": [30, 0]}})
    exact = last(sr.simulate(model, space, [0, 0], until=4))
    counts = last(simulate(model, space, [0, 0], 1, until=4, replicates=200))
    assert (counts == np.rint(counts)).all() and exact[0].min() > 0
    common = exact > 0.3
    assert_mean(counts[:, common], exact[common])


@BOTH
def test_an_event_shares_exactly_its_individuals_among_stages_and_cells(model):
    model = model.with_parameters(c=0.1)
    events = [
        {"time": 0, "species": "u", "individuals": 7},
        {"time": 0, "species": "v", "stage": ["egg", "adult"], "individuals": 5},
    ]
    run = simulate(model, LINE, [0, 0], 1, until=1, events=events, replicates=50)
    counts = run.stage_density.isel(time=0).to_numpy()
    assert (counts == np.rint(counts)).all() and counts[:, 0].any(axis=0).all()
    assert (counts.sum(axis=(2, 3)) == [7, 5]).all() and not counts[:, 1, 1].any()


@BOTH
@pytest.mark.parametrize("averaged", [False, True])
def test_a_run_resumes_bit_for_bit(model, averaged, tmp_path, monkeypatch):
    def interrupt(done):
        if done > 0.6:
            raise KeyboardInterrupt

    monkeypatch.setattr("spatialri.runs.simulate.CHECKPOINT_SECONDS", 0.0)
    model = model.with_parameters(UNEVEN if averaged else {}, c=0.1)
    events = {"time": 1, "every": 2, "stage": "larva", "individuals": 3}
    options = {
        "until": 6,
        "frames": 4,
        "seed": 1,
        "replicates": 2,
        "well_mixed": averaged,
        "tolerance": 1e-3,
    }
    noise, path = sr.Noise(individuals=1), tmp_path / "result.nc"
    scenario = sr.Scenario.of(model, LINE, start(adult=20), noise, events, **options)
    with pytest.raises(KeyboardInterrupt):
        sr.simulate(scenario, out=path, resume=True, progress=interrupt)
    with sr.simulate(scenario, out=path, resume=True) as resumed:
        xr.testing.assert_equal(resumed, sr.simulate(scenario))
        alone = last(sr.simulate(scenario, replicates=1))
        np.testing.assert_array_equal(last(resumed)[0], alone)


@BOTH
def test_a_flow_that_turns_negative_stops_the_run(model):
    with pytest.raises(sr.SimulationError, match=r"number of 'u.egg' born per 'u.adult' is -"):
        simulate(model.with_parameters(q=0.1), None, start(larva=[900, 0]), 1, until=5)


def test_a_negative_death_rate_cannot_hide_behind_maturing():
    with pytest.raises(sr.InputError, match=r"death rate of 'u.egg' is -0.1 .*deaths apart"):
        simulate(CONTINUOUS.with_parameters(d=-0.1), None, start(egg=5), 1, until=1)

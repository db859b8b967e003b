"""Steady patterns and their branches with stages, against theory, plain models and runs."""

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales

pytestmark = pytest.mark.slow
typed, line = sr.Model.from_formulas, sr.Landscape.line
ISLAND = line(5, 40, boundary="absorbing")
LOGISTIC = typed(["n"], birth=[2], death=["1 + n"], mobility=1.0)
YOUNG = LOGISTIC + Juveniles(maturation=3, juvenile_death=1) + SterileMales(sterile_death=1e-3)
ANNUAL = typed(["n"], birth=["5 / (1 + n)"], death=[1], parameters={"sigma": 1}, time="generations")


def longest_wave(space):
    """The square of its wavenumber between absorbing ends, on those cells."""
    (size,), (cells,) = space.size, space.cells
    return (2 * cells / size * np.sin(np.pi / 2 / cells)) ** 2


def test_sexes_at_equal_rates_add_only_modes_of_the_sex_ratio():
    plain = patterns.steady(LOGISTIC, ISLAND, until=60)
    sexed = patterns.steady(LOGISTIC + Sexes(female_share=0.3), ISLAND, until=60)
    assert (sexed.kind, sexed.rate) == ("stable", pytest.approx(plain.rate))
    density = plain.pattern["density"].values
    assert sexed.pattern["density"].values == pytest.approx(density)
    assert sexed.pattern["stage_density"].sel(stage="male").values == pytest.approx(0.7 * density)
    # Births do not change the excess of males, which fades as deaths and movement take it.
    assert np.isclose(sexed.eigenvalues, -2).any()
    assert sexed.summary()["stages"] == ["female", "male"] and "by stage: female" in str(sexed)
    for start in (sexed.pattern, sexed.pattern["stage_density"], sexed.state, plain.pattern):
        again = patterns.steady(
            LOGISTIC + Sexes(female_share=0.3), ISLAND, start=start, refine=False
        )
        assert again.distance < 1e-9


def test_an_absent_species_invades_by_its_projection_and_sterile_males_do_not():
    for size, kind in ((8, "unstable"), (3, "stable")):
        space = line(size, 40, boundary="absorbing")
        answer = patterns.steady(YOUNG, space, start=np.zeros((1, 40)), refine=False)
        rate = np.linalg.eigvals([[-4, 2], [3, -1 - longest_wave(space)]]).max()
        assert (answer.kind, answer.reason) == (kind, "invasion by n")
        assert answer.rate == pytest.approx(rate)


def test_an_invaders_ratio_of_the_sexes_follows_from_their_losses_at_the_edges():
    births = "4 * n.male / (n.male + n.female) / (1 + n)"
    female = {"offspring": {"female": births, "male": births}, "death": 1, "mobility": 1}
    model = typed(["n"], stages={"female": female, "male": {"death": 2, "mobility": 3}})
    answer = patterns.steady(model, ISLAND, start=np.zeros((2, 40)), refine=False)
    # With losses a and b per head, 4 / (2r + a + b) = 1.
    losses = 3 + 4 * longest_wave(ISLAND)
    assert answer.rate == pytest.approx((4 - losses) / 2, rel=1e-6)


def test_a_species_dies_out_as_a_whole_at_its_critical_size():
    branch = patterns.follow(
        YOUNG, space=line(8, 40, boundary="absorbing"), vary={"space.size": 1}, until=100
    )
    # Three quarters of the juveniles mature, so adults grow at 2 * 0.75 - 1 on balance.
    assert (branch.reason, branch.culprit) == ("extinction", "n")
    assert abs(branch.lost_at - np.pi / np.sqrt(0.5)) < branch.error < 0.01


def test_sterile_males_that_a_state_holds_die_out_unless_an_edge_supplies_them():
    model = YOUNG.with_parameters(sterile_death=1)
    start = np.outer([0.25, 0.5, 0.01], np.ones(40))
    answer = patterns.steady(model, line(5, 40), start=start, refine=False)
    assert answer.state[:, 0, 0].tolist() == [pytest.approx(0.25), pytest.approx(0.5), 0]
    supplied = line(5, 40, boundary={"left": {"n.sterile": {"fixed": 0.2}}})
    answer = patterns.steady(model, supplied, start=start, within=1, refine=False)
    profile = 0.2 * np.cosh(5 - supplied.centres(0)) / np.cosh(5)
    assert answer.state[2, 0] == pytest.approx(profile, rel=0.01)


@pytest.mark.parametrize("boundary", ["reflecting", {"left": {"fixed": [3]}, "right": "absorbing"}])
def test_a_run_with_a_germination_map_approaches_the_pattern_at_its_rate(boundary):
    model = ANNUAL + SeedBank(germination="0.1 + 0.6 * (x > 4)", seed_survival=0.9)
    space = line(8, 40, boundary=boundary)
    run = sr.simulate(model, space, [1.0], until=200, frames=201)
    answer = patterns.steady(run.isel(time=slice(60)), refine=False)
    gaps = abs(run["stage_density"] - answer.pattern["stage_density"]).max(
        ["species", "stage", "x"]
    )
    assert answer.kind == "stable" and gaps[-1] < 1e-7
    assert np.log(gaps[101] / gaps[100]) == pytest.approx(answer.rate, rel=0.02)


def test_dormant_seeds_set_the_rate_where_crowding_overcompensates():
    options = {"parameters": {"sigma": 1}, "time": "generations"}
    ricker = typed(["n"], birth=["6 * exp(-n)"], death=[1], **options)
    model = ricker + SeedBank(germination=0.6, seed_survival=0.9)
    answer = patterns.steady(model, line(15, 32), start=np.full((1, 32), 2.88), refine=False)
    # Offspring undo a long wave. The shortest leave no trace in them, and last as seeds do.
    assert answer.kind == "stable" and abs(answer.rate - np.log(0.9 * 0.4)) < answer.error < 1e-3


def test_a_branch_can_start_where_a_stage_is_empty():
    model = ANNUAL + SeedBank(germination=1, seed_survival=0.5)
    branch = patterns.follow(model, space=line(8, 20), vary={"germination": 0.05}, until=50)
    # The species is lost where 5 g = 1 - s (1 - g).
    assert (branch.reason, branch.lost_at) == ("extinction", pytest.approx(1 / 9, abs=1e-4))
    g, plants = branch.points["value"], branch.points["stage_mean_density"].sel(stage="adult")
    assert plants.values[:, 0] == pytest.approx((10 * g / (1 + g) - 1).values)

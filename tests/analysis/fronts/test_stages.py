"""Fronts of species with stages."""

import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import spatialri as sr
from spatialri.analysis.fronts.homogeneous import Homogeneous
from spatialri.analysis.fronts.invader import Invader
from spatialri.space.layout import lay_out
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales
from tests.analysis.fronts.models import lone, yearly
from tests.cli.conftest import command  # noqa: F401
from tests.model.staged import larvae

KISHI = sr.catalogue.get("kishi-nakazawa", b=[0.01, 0.15], m=1)
SCHREIBER = sr.catalogue.get("schreiber", b=[0.75, 0.25], sigma=1)
TYPED_IN = """
[model]
species = ["u"]
[model.stages.larva]
death = "0.1 + u.larva"
becomes = { adult = 0.5 }
[model.stages.adult]
offspring = { larva = 4 }
death = 0.2
mobility = 1
"""


def typed(stages, **options):
    return sr.Model.from_formulas(["n"], stages=stages, **options)


def least_speed(exponent, steepest=5.0):
    bounds, options = (0.05, steepest), {"xatol": 1e-10}
    return minimize_scalar(lambda s: exponent(s) / s, bounds=bounds, options=options).fun


def largest(matrix):
    return np.linalg.eigvals(matrix).real.max()


def assert_speed(found, kind, speed, digits=math.inf):
    """Within its own error, of a reference that is exact or has that many decimals."""
    assert (found.kind, found.fronts[0].method) == (kind, "travelling wave")
    assert found.speed_error < 2e-5 * max(1, abs(speed))
    assert abs(found.speed - speed) <= found.speed_error + 0.5 * 10.0**-digits


@pytest.fixture(scope="module")
def contact():
    return sr.front(larvae())


@pytest.mark.slow
def test_larvae_that_stay_put_and_adults_that_move(contact):
    assert_speed(contact, "bistable", 0.06318, digits=5)
    assert contact.verdict.startswith("The range of u advances into the range of v")
    (front,) = contact.fronts
    assert np.allclose([front.left, front.right], [[32.9, 0], [0, 32.9]])
    assert np.allclose(front.left_stages, [[9.4, 23.5], [0, 0]])
    assert np.allclose(front.mirrored().left_stages, [[0, 0], [9.4, 23.5]])
    profile = contact.profile
    assert np.allclose(profile["stage_density"].sum("stage"), profile["density"])
    assert np.allclose(*profile["density"].interp(x=0.0), rtol=1e-4)
    assert_speed(sr.front(larvae(), species=["v", "u"]), "bistable", -0.06318, digits=5)


@pytest.mark.slow
def test_larvae_and_adults_enter_empty_ground():
    exact = least_speed(lambda s: largest([[-0.6, 4], [0.5, s * s - 0.2]]))
    assert exact == pytest.approx(1.66560, abs=5e-6)
    alone = {
        "larva": {"death": "0.1 + n.larva", "becomes": {"adult": 0.5}},
        "adult": {"offspring": {"larva": 4}, "death": 0.2, "mobility": 1},
    }
    for found in (sr.front(typed(alone)), sr.front(larvae(), species="v")):
        assert_speed(found, "pulled", exact)
        assert "advances into empty space" in found.verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "speed"),
    [
        (KISHI + Sexes(female_share=0.3) + SterileMales(), 0.50361),
        (SCHREIBER + SeedBank(germination=1), -0.45),
        (SCHREIBER + Sexes(), -0.45),
    ],
)
def test_a_term_gives_the_plain_speed_in_its_limit(model, speed):
    found = sr.front(model)
    assert_speed(found, "bistable", speed, digits=5)
    if "sterile" in model.stages:
        assert not found.profile["stage_density"].sel(stage="sterile").any()
        assert "no sterile males" in str(found)


@pytest.mark.slow
def test_fast_maturation_tends_to_the_plain_speed():
    plain = sr.front(KISHI).speed
    lags = [plain - sr.front(KISHI + Juveniles(maturation=m)).speed for m in (1e2, 1e3, 1e5)]
    assert lags[0] == pytest.approx(10 * lags[1], rel=0.03)
    assert 0 < lags[2] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("a", "kind"), [(1.8, "pulled"), (2.2, "pushed"), (8, "pushed")])
def test_sexes_keep_the_change_from_pulled_to_pushed(a, kind):
    """n (1 - n)(1 + a n) has the speed 2 up to a = 2, and then (2 + a) / sqrt(2a)."""
    found = sr.front(lone("1 + a*n", "n + a*n^2", a=a) + Sexes(female_share=0.3))
    assert_speed(found, kind, (2 + a) / math.sqrt(2 * a) if a > 2 else 2)


@pytest.mark.slow
def test_two_fronts_and_resources_are_the_same_with_sexes():
    for name in ("kishi-nakazawa", "consumer-resource"):
        model = sr.catalogue.get(name, m=1)
        plain, sexed = sr.front(model), sr.front(model + Sexes())
        assert sexed.verdict == plain.verdict
        for one, other in zip(plain.fronts, sexed.fronts, strict=True):
            assert other.speed == pytest.approx(one.speed, abs=1e-5)
            assert other.width == pytest.approx(one.width, rel=1e-4)
            assert np.allclose(other.right, one.right)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "moment", "steepest"),
    [
        ("gaussian", lambda s: math.exp(s * s / 2), 5),
        ("exponential", lambda s: 1 / (1 - s * s / 2), 1.41),
    ],
)
def test_the_speed_of_neubert_and_caswell(kernel, moment, steepest):
    stages = {
        "young": {"becomes": {"old": 0.3}, "death": 0.4},
        "old": {"offspring": {"young": "6 / (1 + n)"}, "death": 0.2},
    }
    model = typed(stages, time="generations", kernel=kernel, parameters={"sigma": 1})
    exact = least_speed(lambda s: math.log(largest([[0.3, 6 * moment(s)], [0.3, 0.8]])), steepest)
    assert_speed(sr.front(model), "pulled", exact)


def test_a_fat_tail_accelerates_with_a_seed_bank_too():
    found = sr.front(yearly("3 / (1 + n)", kernel="2dt") + SeedBank())
    assert found.kind == "accelerating"
    assert "n grows when rare and has a fat-tailed kernel" in found.verdict


@pytest.mark.slow
def test_a_seed_banks_front_against_a_run_in_numpy():
    """Seeds are made, disperse, join the survivors in the soil, and germinate."""
    sprouts, survival, cell = 0.4, 0.7, 0.1
    x = np.arange(-110, 20, cell)
    kernel = np.exp(-((np.arange(-80, 81) * cell) ** 2) / 2)
    plants, seeds, areas = 60.0 * np.array([x < 0, x >= 0]), np.zeros((2, len(x))), []
    for _ in range(300):
        mating = plants / (plants + [[0.75], [0.25]] * plants[::-1])
        made = np.pad(plants * 10 * mating / (1 + plants.sum(axis=0) / 10), [(0,), (80,)], "edge")
        landed = [np.convolve(row, kernel / kernel.sum(), "valid") for row in made]
        soil = landed + survival * seeds
        plants, seeds = sprouts * soil, (1 - sprouts) * soil
        areas.append(cell * (soil[0] / soil.sum(axis=0)).sum())
    births = ["10*u / (u + 0.75*v) / (1 + (u + v)/10)", "10*v / (v + 0.25*u) / (1 + (u + v)/10)"]
    births = [text.replace("u", "u.adult").replace("v", "v.adult") for text in births]
    model = sr.Model.from_formulas(
        ["u", "v"],
        birth=births,
        time="generations",
        parameters={"sigma": 1},
        terms=[SeedBank(germination=sprouts, seed_survival=survival)],
    )
    found = sr.front(model)
    assert_speed(found, "bistable", (areas[-1] - areas[-101]) / 100, digits=7)
    assert np.allclose(found.fronts[0].right_stages[1], [seeds[1, -1], plants[1, -1]])


def mating(mobility):
    """Each sex is born at twice the harmonic mean of the sexes, and females have a mobility 1."""
    births = dict.fromkeys("fm", "4 * n.m / (n.f + n.m)")
    stages = {
        "f": {"offspring": births, "death": "0.5 + n", "mobility": 1},
        "m": {"death": "0.5 + n", "mobility": "k"},
    }
    return typed(stages, parameters={"k": mobility})


@pytest.mark.slow
@pytest.mark.parametrize("mobility", [0.2, 0.5, 3, 30])
def test_births_that_depend_on_the_ratio_of_the_sexes(mobility):
    """A tail of both sexes grows at 1.5 with their mean mobility. Where the faster sex abounds, the
    other grows at 3.5. Each bounds the speed."""
    exact = 2 * math.sqrt(min(1.5 * (1 + mobility) / 2, 3.5 * min(1, mobility)))
    assert_speed(sr.front(mating(mobility)), "pulled", exact)


@pytest.mark.slow
def test_males_that_run_ahead_do_not_hurry_a_front():
    """Females grow at 1 + s^2, and males' own -1 + 10 s^2 is far more at the steepness s = 1."""
    assert_speed(sr.front(lone(2, "1 + n") + Sexes(male_mobility_factor=10)), "pulled", 2)


@pytest.mark.slow
def test_females_without_males_found_no_colony():
    found = sr.front(mating(0))
    assert (found.kind, found.speed) == ("pinned", 0)


@pytest.mark.slow
def test_a_biennial_moves_every_other_generation():
    """Its cohorts never meet, so only runs can measure it."""
    stages = {
        "rosette": {"becomes": {"flower": 0.5}},
        "flower": {"offspring": {"rosette": "6 / (1 + n.flower)"}},
    }
    found = sr.front(typed(stages, time="generations", parameters={"sigma": 1}))
    assert found.kind == "pulled"
    assert found.speed == pytest.approx(math.sqrt(2 * math.log(3)) / 2, abs=1e-5)
    assert found.speed_error < 0.03


@pytest.mark.slow
def test_a_tail_among_cycling_residents_grows_at_the_floquet_exponent():
    stages = {
        "larva": {"becomes": {"adult": "0.5 * v.adult"}, "death": 0.1},
        "adult": {"offspring": {"larva": "4 / v.adult"}, "death": 0.2, "mobility": 1},
    }
    system = lay_out(sr.Model.from_formulas(["u", "v"], stages=stages), sr.Landscape.line(1, 4))
    medium, times = Homogeneous(system, (0, 1, 2, 3), np.ones(4)), np.arange(600) / 10

    def change(time, n):
        v = 1 + 0.8 * math.sin(time)
        return ([[-0.1 - 0.5 * v, 4 / v], [0.5 * v, 0.7**2 - 0.2]] @ n.reshape(2, 2)).ravel()

    period = solve_ivp(change, (0, 2 * math.pi), np.eye(2).ravel(), rtol=1e-9).y[:, -1]
    exact = math.log(largest(period.reshape(2, 2))) / (2 * math.pi)
    invader = Invader.among(medium, 0, np.tile(1 + 0.8 * np.sin(times), (4, 1)), interval=0.1)
    assert invader.exponent(0.7) == pytest.approx(exact, abs=1e-3)
    assert 0 < invader.sampling_error < 0.01


@pytest.mark.slow
def test_a_standstill_where_the_species_are_alike():
    model = sr.catalogue.get("schreiber", b=0.6) + SeedBank(germination=[0.3, 0.5])
    still = sr.fronts.standstill(model, vary={"germination_1": (0.25, 0.9)})
    assert abs(still.value - 0.5) <= still.error < 1e-4


@pytest.mark.slow
def test_no_front_and_refusals():
    assert "does not keep to a density" in sr.front(lone(1, "1 + n") + Juveniles()).verdict
    assert "nothing moves" in sr.front(lone(2, "1 + n", m=0) + Juveniles()).verdict
    with pytest.raises(sr.InputError, match="'n' grows without bound"):
        sr.front(lone(2, 1) + Juveniles())
    with pytest.raises(sr.InputError, match=r"germination that varies.*front_position"):
        sr.front(SCHREIBER + SeedBank(germination="0.2 + 0.1*x"))


@pytest.mark.slow
def test_the_figure_draws_species_or_a_stage(contact):
    for stage, level in ((None, 32.9), ("larva", 9.4), (["larva", "adult"], 32.9)):
        ax = sr.plot.front(contact, stage=stage)
        assert [line.get_ydata().max() for line in ax.lines] == pytest.approx([level] * 2, rel=0.01)
        plt.close(ax.figure)
    with pytest.raises(sr.InputError, match="larva"):
        sr.plot.front(contact, stage="larvae")


@pytest.mark.slow
def test_the_command(command):  # noqa: F811
    Path("larvae.toml").write_text(TYPED_IN)
    finished = command(
        "front", "larvae.toml", "--species", "u", "--stage", "larva", "--figure", "f.png"
    )
    assert "  left     u: larva 9.4, adult 23.5" in finished.out
    assert Path("f.png").exists()
    values = json.loads(command("front", "larvae.toml", "--species", "u", "--json").out)
    assert values["stages"] == ["larva", "adult"]
    assert values["fronts"][0]["left"] == pytest.approx([32.9])
    assert np.allclose(values["fronts"][0]["left_stages"], [[9.4, 23.5]])
    for arguments, words in (
        (["larvae.toml", "--stage", "larva"], "needs --figure"),
        (["larvae.toml", "--stage", "larvae", "--figure", "f.png"], "'larva'"),
        (["schreiber", "--stage", "seed", "--figure", "f.png"], "no stages"),
    ):
        refused = command("front", *arguments)
        assert (refused.status, refused.out) == (2, "")
        assert words in refused.err


@pytest.mark.slow
def test_measures_of_a_run_with_stages(tmp_path):
    path, line = tmp_path / "run.nc", sr.Landscape.line(100, 400)
    sr.simulate(larvae(), line, sr.initial.contact(), until=300, frames=31).to_netcdf(path)
    with sr.open_result(path) as run:
        for stage in (None, "larva", "adult"):
            moved = sr.fronts.front_position(run, stage=stage)
            assert moved.speed == pytest.approx(0.06318, rel=0.01)
        # Only the adults reach a density of 12.
        last = run.isel(time=-1)
        assert sr.fronts.patches(last, density=12, stage="adult")["count"].sum() == 2
        assert sr.fronts.patches(last, density=12, stage="larva")["count"].sum() == 0
        assert sr.fronts.coarsening(run, stage="larva").exponent == pytest.approx(0, abs=1e-9)
        with pytest.raises(sr.InputError, match="needs the variable 'stage_density'"):
            sr.fronts.patches(run.drop_vars("stage_density"), stage="larva")

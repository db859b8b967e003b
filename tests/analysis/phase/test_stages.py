"""The well-mixed analyses of species with stages."""

import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import spatialri as sr
from spatialri import phase
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales
from tests.analysis.phase.models import inside, nearest, rosenzweig_macarthur, typed
from tests.cli.conftest import command  # noqa: F401
from tests.model.staged import larvae

LARVAE = larvae()
PLANTS = sr.catalogue.get("schreiber")
PLANT = sr.catalogue.get("schreiber", species=1)
BANK = SeedBank(germination=0.4, seed_survival=0.7)


def larvae_change(_, state):
    larvae, adults = state[::2], state[1::2]
    births = 4 * adults**2 / (adults + np.array([0.2, 0.4]) * adults[::-1])
    lost = larvae * (0.6 + larvae + 0.7 * larvae[::-1])
    return np.column_stack([births - lost, 0.5 * larvae - 0.2 * adults]).ravel()


def u_wins(u, v):
    """From these totals, with two larvae to every five adults."""
    start = np.outer([u, v], [2 / 7, 5 / 7]).ravel()
    end = solve_ivp(larvae_change, (0, 500), start, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    return end[1] > end[3]


def lone(young, adult, time="continuous", **parameters):
    stages = {"young": young, "adult": adult}
    return sr.Model.from_formulas(["u"], stages=stages, time=time, parameters=parameters)


def test_larvae_and_adults_have_the_reference_equilibria():
    found = sr.equilibria(LARVAE)
    assert found.complete and [one.stable for one in found] == [False, True, True, False]
    assert found[0].eigenvalues[0] == pytest.approx(1.028286, abs=1e-6)
    assert found[1].stage_density == pytest.approx(np.array([[9.4, 23.5], [0, 0]]))
    assert found[1].density == pytest.approx([32.9, 0])
    # Beside u, a rare v has no offspring, and its two stages just run out.
    own = np.linalg.eigvals([[-0.6 - 2 * 9.4, 4], [0.5, -0.2]])
    assert found[1].eigenvalues == pytest.approx(sorted([*own, -0.2, -0.6 - 0.7 * 9.4])[::-1])
    saddle = np.array([[3.106175, 7.765436], [5.337384, 13.343460]])
    assert found[3].stage_density == pytest.approx(saddle, abs=2e-6) and found[3].kind == "saddle"
    assert found[3].eigenvalues[0] == pytest.approx(0.04945, abs=5e-6)
    assert "Stable: u alone; v alone" in str(found) and "2  u  9.4      23.5" in str(found)
    values = found.summary()
    assert values["stages"] == ["larva", "adult"]
    assert values["equilibria"][2]["stage_density"][1] == pytest.approx([9.4, 23.5])


def test_a_seed_bank_holds_the_reference_densities():
    _, alone = sr.equilibria(PLANT + BANK)
    assert alone.density == pytest.approx([169.9138], abs=1e-4)
    assert alone.stage_density[0, 1] == pytest.approx(67.9655, abs=1e-4)


def test_germination_that_varies_acts_by_its_mean():
    model = PLANT + SeedBank(germination="0.2 + 0.4*(x > 5)", seed_survival=0.7)
    found = sr.equilibria(model, sr.Landscape.line(10, 10))
    assert found[1].density == pytest.approx([169.9138], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [[SeedBank(germination=1)], [Sexes(), SterileMales()]])
def test_terms_in_their_limit_give_back_the_plain_model(terms):
    found, plain = sr.equilibria(PLANTS + terms), sr.equilibria(PLANTS)
    assert found.complete and len(found) == len(plain)
    for one, expected in zip(found, plain, strict=True):
        assert one.density == pytest.approx(expected.density)
        assert (one.stability, one.kind) == (expected.stability, expected.kind)
        assert one.eigenvalues[:2] == pytest.approx(expected.eigenvalues, abs=1e-9)
    ending, expected = (phase.fate(m, start=[3, 70]) for m in (PLANTS + terms, PLANTS))
    assert ending.density[:, :8] == pytest.approx(expected.states[:, :8], rel=1e-8)
    assert ending.settled and ending.lost_at == expected.lost_at
    thresholds = [phase.minimum_frequency(m).frequency for m in (PLANTS + terms, PLANTS)]
    assert thresholds[0] == pytest.approx(thresholds[1], rel=1e-5)


def test_other_rates_are_searched_and_it_says_so():
    """Adults balance at half the young, and then 20 A exp(-A) = 2."""
    births = {"offspring": {"young": "20*u.adult*exp(-u.adult)"}, "death": 1}
    found = sr.equilibria(lone({"death": 0.5, "becomes": {"adult": 0.5}}, births))
    roots = [brentq(lambda a: a * math.exp(-a) - 0.1, *ends) for ends in ((1, 9), (0, 1))]
    assert [one.stage_density[0, 1] for one in found] == pytest.approx([0, *roots])
    assert not found.complete and "not a proof" in str(found)
    assert found[0].stable and not found[2].stable


def test_a_stage_that_breeds_true_can_last_without_the_other():
    """Young that cannot invade adults (1/2 - 1 < 0) are lost, and can if they breed faster."""
    young = {"offspring": {"young": "r"}, "becomes": {"adult": 0.5}, "death": "u"}
    model = lone(young, {"offspring": {"adult": 1}, "death": "u"}, r=1)
    _, adults = sr.equilibria(model)
    assert adults.state == pytest.approx([0, 1]) and adults.stable
    found = sr.equilibria(model.with_parameters(r=2.5))
    assert nearest(found, [2]).state == pytest.approx([4 / 3, 2 / 3]) and len(found) == 3
    assert nearest(found, [1]).eigenvalues == pytest.approx([1, -1])
    assert phase.fate(model, start=[0.5, 0.1]).equilibrium.state == pytest.approx([0, 1])


def test_a_species_that_only_replaces_itself_when_rare_is_lost_slowly():
    model = lone({"becomes": {"adult": 1}, "death": 1}, {"offspring": {"young": 2}, "death": "1+u"})
    (nobody,) = sr.equilibria(model)
    assert nobody.stable and "decline, slowly" in nobody.note


def test_a_species_whose_rates_all_vanish_when_rare_can_still_invade():
    """Births of sqrt(u) outweigh deaths of u, though the projection matrix is zero."""
    assert sr.equilibria(typed(["sqrt(u)"], ["u"]) + Sexes())[0].stability == "unstable"


@pytest.mark.slow
def test_equal_species_with_stages_have_a_line_of_equilibria():
    """Half the young mature, so adults sum to 4/2 = 2, with as many young per adult."""
    model = typed([4, 4], ["u + v", "u + v"]) + Juveniles(maturation=1, juvenile_death=1)
    (line,) = inside(sr.equilibria(model))
    assert (line.kind, line.stability) == ("line", "neutral")
    assert line.density.sum() == pytest.approx(6) and "from (6, 0) to (0, 6)" in line.note


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "stability"), [(3.9, "stable"), (4.1, "unstable")])
def test_rare_species_that_help_each_other_are_judged_together(gain, stability):
    """In an even mix each has gain / 2 offspring, of which half mature. Alone it has none."""
    births = ["g*4*u*v/(u + v)**2/2"] * 2
    model = typed(births, ["1 + u", "1 + v"], g=gain) + Juveniles(maturation=1, juvenile_death=1)
    assert sr.equilibria(model)[0].stability == stability


def test_a_start_of_adults_alone_follows_the_equations():
    start = [0, 8, 0, 20]
    ending = phase.fate(LARVAE, start=start, until=20)
    expected = solve_ivp(larvae_change, (0, 20), start, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    assert ending.states[:, -1] == pytest.approx(expected, rel=1e-6)
    assert ending.density[:, 0] == pytest.approx([8, 20])


@pytest.mark.slow
def test_a_fate_speaks_of_species():
    ending = phase.fate(LARVAE, start=[7, 7])
    assert ending.states[:, 0] == pytest.approx([2, 5, 2, 5])
    assert ending.settled and ending.present.tolist() == [True, False]
    assert "From (7, 7)" in str(ending) and "(32.9, 0), with u alone" in str(ending)
    assert ending.summary()["density"]["mean"] == pytest.approx([32.9, 0])
    with pytest.raises(sr.InputError, match=r"Or give one for each of u\.larva"):
        phase.fate(LARVAE, start=[1, 2, 3])
    with pytest.raises(sr.InputError, match="only a run releases"):
        phase.fate(PLANT + SterileMales(), start=[1, 1])


def test_one_cohort_of_a_biennial_stays_one():
    """A missing cohort could invade, so any trace of it would end the cycle."""
    adult = {"offspring": {"young": "5/(1 + u.adult)"}}
    ending = phase.fate(lone({"becomes": {"adult": 1}}, adult, "generations"), start=[1, 0])
    assert ending.period == 2 and not (ending.states[0] * ending.states[1]).any()
    assert ending.attractor.sum(axis=0) == pytest.approx([4, 4])


def test_a_stage_that_is_entered_only_later_is_filled():
    """The young breed to 2 by themselves, and mature only above 1: 2 - Y = Y - 1."""
    young = {"offspring": {"young": 2}, "death": "u.young"}
    young["becomes"] = {"adult": "max(0, u.young - 1)"}
    ending = phase.fate(lone(young, {"death": 1}), start=[0.1, 0])
    assert ending.equilibrium.state == pytest.approx([1.5, 0.75])


@pytest.mark.slow
def test_sexes_with_equal_rates_leave_a_cycle_and_its_period_as_they_are():
    plain = rosenzweig_macarthur(4)
    ending, expected = (phase.fate(m, start=[1, 1]) for m in (plain + Sexes(), plain))
    assert ending.kind == "cycle" and ending.period == pytest.approx(expected.period, rel=1e-6)
    assert ending.lyapunov == pytest.approx(expected.lyapunov, rel=1e-4)


@pytest.mark.slow
def test_a_species_is_lost_beside_a_cycle_only_if_it_declines_on_average():
    """On Ricker's cycle the mean of u is 1, so v's factor exp(a - u) averages exp(a - 1)."""
    model = typed(["exp(2.2*(1 - u))", "exp(a - u - v)"], a=0.95) + Sexes(female_share=0.3)
    ending = phase.fate(model, start=[0.5, 0.5])
    assert ending.period == 2 and ending.present.tolist() == [True, False]
    assert phase.fate(model.with_parameters(a=1.05), start=[0.5, 1e-30]).present.all()


@pytest.mark.slow
def test_basins_agree_with_the_equations():
    found = phase.basins(LARVAE, samples=12, seed=1)
    wins = [bool(found.basins[place].present[0]) for place in found.starts["basin"].values]
    assert wins == [u_wins(*start) for start in found.starts["density"].values]
    assert found.upper == pytest.approx([1.25 * 32.9] * 2)


@pytest.mark.slow
def test_the_minimum_frequency_divides_the_starts():
    frequency = phase.minimum_frequency(PLANTS + BANK).frequency

    def persists(share):
        totals = 169.9138 * np.array([share, 1 - share])
        for _ in range(400):
            plants = 0.4 * totals
            mated = plants / (plants + 0.25 * plants[::-1])
            totals = 0.7 * 0.6 * totals + 100 * plants * mated / (1 + plants + 0.2 * plants[::-1])
        return totals[0] > 1

    assert persists(1.0001 * frequency) and not persists(0.9999 * frequency)


@pytest.mark.slow
def test_a_plant_invades_where_enough_seeds_germinate():
    """That is where g lam + s (1 - g) = 1, and lam is 100."""
    diagram = phase.bifurcation(PLANT + BANK, vary={"germination": (0, 1)})
    (point,) = diagram.points
    assert point.kind == "invasion" and point.value == pytest.approx(0.3 / 99.3)
    assert [stable for *_, stable in diagram.regimes] == [("no species",), ("species 1",)]
    branch = diagram.branches[-1]
    plants = branch["stage_density"].sel(stage="adult", species="species 1")
    assert plants.values == pytest.approx((branch["value"] * branch["density"][:, 0]).values)
    assert diagram.summary()["stages"] == ["seed", "adult"]


def test_what_has_no_meaning_with_stages_is_refused():
    with pytest.raises(sr.InputError, match="depends on its stages"):
        phase.nullclines(LARVAE)
    with pytest.raises(sr.InputError, match="no effect on the well-mixed model"):
        phase.bifurcation(PLANT + SterileMales(), vary={"competitiveness": (0.5, 1)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "species"), [("equilibria", 1), ("basins", 2), ("fate", 2), ("bifurcation", 1)]
)
def test_commands_give_json_and_a_figure(command, tmp_path, name, species):  # noqa: F811
    (tmp_path / "bank.toml").write_text(
        f'[model]\nname = "schreiber"\nspecies = {species}\n'
        '[[model.terms]]\nkind = "seed_bank"\ngermination = 0.4\nseed_survival = 0.7\n'
    )
    extra = ["--vary", "germination=0.3:0.5"] * (name == "bifurcation")
    finished = command(name, "bank.toml", *extra, "--json", "--figure", "bank.png")
    assert finished.status == 0 and len(json.loads(finished.out)["species"]) == species
    assert plt.imread(tmp_path / "bank.png").std() > 0.03


@pytest.mark.slow
def test_a_cycle_is_closed_wherever_on_it_the_search_begins():
    """Juveniles delay the consumers, whose oscillation with their resources is a limit cycle."""
    model = sr.catalogue.get("consumer-resource-interference") + Juveniles()
    assert phase.fate(model, until=1400).kind == "cycle"

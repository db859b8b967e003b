"""Stages and the terms that bring them: their rates, by hand, and what is refused."""

import numpy as np
import pytest
import sympy

import spatialri as sr
from spatialri import terms
from spatialri.model.projection import projection_when_rare
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.layout import lay_out
from spatialri.space.mixture import Mixture
from tests.model.rates import local_change
from tests.model.staged import LARVAE, larvae

LINE = sr.Landscape.line(1, 4)


def typed(stages, species=("u",), **options):
    return sr.Model.from_formulas(list(species), stages=stages, **options)


def states(count, seed=0):
    return np.random.default_rng(seed).uniform(0.1, 2, (count, 6))


def test_the_larvae_and_adults_alone_and_when_rare():
    system = lay_out(larvae(), WELL_MIXED)
    assert system.names == ("u.larva", "u.adult", "v.larva", "v.adult")
    assert system.residents == pytest.approx(np.array([[9.4, 23.5, 0, 0], [0, 0, 9.4, 23.5]]))
    alone = projection_when_rare(system.typical_rates, np.zeros(4), [0, 1])
    assert alone.growth == pytest.approx(1.028286, abs=1e-6)
    assert alone.r0 == pytest.approx(4 / 0.2 * 0.5 / 0.6)
    assert alone.distribution[1] / alone.distribution[0] == pytest.approx(0.5 / (0.2 + 1.028286))
    among = projection_when_rare(system.typical_rates, system.residents[1], [0, 1])
    assert (among.growth, among.r0) == (pytest.approx(-0.2), 0)


def test_a_harmonic_mean_of_the_sexes_is_a_nonlinear_eigenproblem():
    """Sons die faster, so the ratio m/f = (g + 0.1)/(g + 1) depends on the growth rate g."""
    births = dict.fromkeys("fm", "2*u.m/(u.f + u.m)")
    model = typed({"f": {"offspring": births, "death": 0.1}, "m": {"death": 1}})
    growth = projection_when_rare(lay_out(model, WELL_MIXED).typical_rates, np.zeros(2), [0, 1])
    assert growth.growth == pytest.approx(0.45, abs=1e-9)  # (g + 0.1) + (g + 1) = 2


def test_a_stage_that_nobody_leaves_has_an_infinite_r0():
    model = typed({"a": {"becomes": {"b": 1}}, "b": {"offspring": {"a": 1}}})
    found = projection_when_rare(lay_out(model, WELL_MIXED).typical_rates, np.zeros(2), [0, 1])
    assert (found.growth, found.r0) == (pytest.approx((5**0.5 - 1) / 2), np.inf)


def test_a_bare_name_is_the_sum_of_the_stages_and_a_term_sees_the_breeders():
    stages = {"a": {"death": "u", "becomes": {"b": 2}}, "b": {"offspring": {"a": 3}}}
    a, b = state = states(2)
    model = typed(stages) + terms.LogisticCrowding(K=2) + terms.Birth(b=5)
    expected = [15 * b - a * (2 + a + b), 2 * a - b * b / 2]
    assert local_change(model)(state) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("death", [None, 0.3])
def test_in_generations_those_left_over_stay_and_without_a_death_nobody_does(death):
    first = {"becomes": {"b": 0.4}} | ({} if death is None else {"death": death})
    model = typed({"a": first, "b": {"offspring": {"a": "3/(1 + u.b)"}}}, time="generations")
    a, b = state = states(2)
    expected = [3 * b / (1 + b) + (0 if death is None else 0.3) * a, 0.4 * a]
    assert local_change(model)(state) == pytest.approx(np.array(expected))


def test_in_generations_a_stage_may_name_itself_to_stay():
    stages = {"a": {"becomes": {"a": 0.5, "b": 0.2}}, "b": {"offspring": {"a": 3}}}
    change = local_change(typed(stages, time="generations"))
    assert change(np.array([1.0, 2.0])) == pytest.approx([6.5, 0.2])


@pytest.mark.parametrize("name", sr.catalogue.names())
def test_with_equal_sexes_and_no_release_every_published_model_is_as_it_was(name):
    plain = sr.catalogue.get(name)
    model = plain + terms.Sexes(female_share=[0.3, 0.6]) + terms.SterileMales(competitiveness=2)
    state = states(len(plain.equations.compartments))
    shares = np.array([0.3, 0.7, 0, 0.6, 0.4, 0])[:, None]

    def divided(whole):
        return np.vstack([shares * whole[:2].repeat(3, axis=0), whole[2:]])

    expected = divided(local_change(plain)(state))
    assert local_change(model)(divided(state)) == pytest.approx(expected, rel=1e-11)


def test_a_seed_bank_that_germinates_whole_is_the_plain_model():
    plain = sr.catalogue.get("schreiber", "fig1c", survival=0.3)
    state = np.insert(states(2), [0, 1], 0, axis=0)
    after = local_change(plain + terms.SeedBank(germination=1))(state)
    assert after == pytest.approx(np.insert(local_change(plain)(state[1::2]), [0, 1], 0, axis=0))


def test_a_term_counts_and_acts_on_the_stage_that_it_names():
    model = sr.Model(
        [
            *(terms.Birth(b=3), terms.Death(d=0.2), terms.Juveniles(maturation=0.4)),
            terms.LogisticCrowding(K=2, stage="juvenile"),
            terms.DensityInterference(b=0.5, stage=["juvenile", "adult"]),
        ]
    )
    j, a, other_j, other_a = state = states(4)
    juveniles = 3 * a / (1 + 0.5 * (other_j + other_a)) - j * (0.5 + (j + other_j) / 2)
    assert local_change(model)(state)[:2] == pytest.approx(np.array([juveniles, 0.4 * j - 0.2 * a]))
    moved = model.with_parameters({"logistic_crowding.stage": "adult"})
    assert local_change(moved)(state)[1] == pytest.approx(0.4 * j - a * (0.2 + (a + other_a) / 2))


def test_the_order_of_the_terms_matters_only_for_stages_in_a_row():
    added = [terms.SterileMales(), terms.SeedBank(), terms.Sexes(), terms.Juveniles()]
    first, second = (sr.catalogue.get("schreiber") + each for each in (added, added[::-1]))
    assert first.stages == second.stages == ("seed", "juvenile", "female", "male", "sterile")
    assert local_change(first)(states(10)) == pytest.approx(local_change(second)(states(10)))
    row = [terms.Birth(), terms.Juveniles(name="egg"), terms.Juveniles(name="larva")]
    assert sr.Model(row).stages == ("egg", "larva", "adult")


def test_individuals_keep_their_sex_through_later_stages():
    stages = {
        "young": {"offspring": {"young": 2}, "becomes": {"old": 0.5}},
        "old": {"death": "0.1*u.male"},
    }
    model = typed(stages, terms=[terms.Sexes(female_share=0.25)])
    assert model.stages == ("young_female", "young_male", "old_female", "old_male")
    yf, ym, of, om = state = states(4)
    dying = 0.1 * (ym + om)
    expected = [1.5 * yf, 6 * yf - 0.5 * ym, 0.5 * yf - dying * of, 0.5 * ym - dying * om]
    assert local_change(model)(state) == pytest.approx(np.array(expected))


def test_a_typed_in_stage_called_male_is_the_males():
    stages = {"female": {"offspring": {"female": 2, "male": 3}}, "male": {"mobility": 4}}
    model = typed(stages) + terms.SterileMales(sterile_death=0) + terms.Death()
    f, m, s = state = states(3)
    expected = [2 * f * m / (m + s) - f, 3 * f * m / (m + s) - m, 0 * s]
    assert local_change(model)(state) == pytest.approx(np.array(expected))
    assert [each.transport.coefficient for each in model.equations.compartments] == [0, 4, 4]


@pytest.mark.parametrize("term", [terms.Sexes(), terms.SterileMales(), terms.Juveniles()])
def test_births_where_a_species_is_absent_need_no_mothers_or_mates(term):
    model = sr.Model.from_formulas(["u", "h"], birth=[1, "u/h"], death="u + h") + term
    if term.kind == "juveniles":
        assert local_change(model)(np.array([0, 2.0, 0, 0]))[2] == 2
    else:
        with pytest.raises(sr.InputError, match="'h' is born where it is absent"):
            lay_out(model, WELL_MIXED)


@pytest.mark.parametrize(
    ("name", "stage", "words"),
    [("kishi-nakazawa", "juvenile", "does not move"), ("schreiber", "adult", "all the stages")],
)
def test_an_edge_that_fixes_a_stage_to_no_effect_is_refused(name, stage, words):
    space = LINE.replace(boundary={"left": {"fixed": {f"species 1.{stage}": 1}}})
    with pytest.raises(sr.InputError, match=words):
        lay_out(sr.catalogue.get(name) + terms.Juveniles(), space)


def test_both_sexes_share_an_edge_that_fixes_the_adults():
    model = sr.catalogue.get("kishi-nakazawa") + terms.Juveniles() + terms.Sexes(female_share=0.3)
    space = LINE.replace(boundary={"left": {"fixed": {"species 2.adult": 10}}})
    assert lay_out(model, space).borders.highest == pytest.approx([0, 0, 0, 0, 3, 7])


def test_sterile_males_are_released_alone():
    model = sr.catalogue.get("schreiber") + terms.SterileMales()
    with pytest.raises(sr.InputError, match="an event of their own"):
        sr.simulate(model, events={"time": 1, "stage": ["adult", "sterile"], "add": 1})


def test_movement_by_stage():
    def coefficients(model):
        return lay_out(model, LINE).typical_rates.values(np.ones(8), "mobility")[0, :4].tolist()

    added = [terms.Juveniles(), terms.Sexes(male_mobility_factor=3), terms.SterileMales()]
    model = sr.catalogue.get("kishi-nakazawa", m=2) + added
    assert coefficients(model) == [0, 2, 6, 6]
    extra = [terms.Mobility(m=0.5, stage="juvenile"), terms.Mobility(m=1, stage="sterile")]
    assert coefficients(model + extra) == [0.5, 2, 6, 1]
    plants = sr.catalogue.get("schreiber") + terms.SeedBank() + terms.Sexes() + terms.SterileMales()
    assert coefficients(plants + terms.Dispersal(sigma=4, stage="male")) == [1, 1, 4, 0]


def test_well_mixed_seeds_meet_the_mean_germination_wherever_they_were_born():
    model = sr.Model([terms.Birth(b="8*x"), terms.SeedBank(germination="x")], 1, "generations")
    mixed = Mixture(lay_out(model + terms.Dispersal(), LINE))
    assert mixed.values(np.array([0.0, 1.0]), "gains")[0] == pytest.approx([4 * 0.5, 4 * 0.5])
    wave = model.with_parameters(germination="sin(x - t)^2") + terms.Dispersal()
    with pytest.raises(sr.InputError, match="formula of place times a formula of time"):
        Mixture(lay_out(wave, LINE))


def test_any_rate_of_a_stage_may_be_a_map():
    ground = np.array([0.1, 0.2, 0.3, 0.4])
    stages = {"a": {"becomes": {"b": [ground, "wet"]}}, "b": {"offspring": {"a": 1}}}
    space = LINE.replace(layers={"wet": "2*x"})
    again = sr.Scenario.load(sr.Scenario.of(typed(stages, "uv"), space), {"run.until": 1})
    change = lay_out(again.model, space).rates.change(np.ones((4, 1, 4)))[:, 0]
    assert change[[1, 3]] == pytest.approx(np.array([ground, 2 * space.centres(0)]))


@pytest.mark.parametrize("birth", [0.5, 2])
def test_a_species_without_an_equilibrium_starts_as_a_cohort_spends_its_life(birth):
    given = [terms.Birth(b=birth), terms.Death(), terms.Juveniles(), terms.Sexes(female_share=0.3)]
    times = np.array([1 / 0.6, 0.3 * 0.5 / 0.6, 0.7 * 0.5 / 0.6])
    found = lay_out(sr.Model(given, species=1), WELL_MIXED).residents[0]
    assert found == pytest.approx(times / times.sum(), rel=1e-6)


@pytest.mark.parametrize("capacity", [1e-20, 1.0, 1e22])
def test_the_start_is_the_equilibrium_alone_in_any_unit_of_density(capacity):
    crowding = terms.LogisticCrowding(K=capacity, stage="juvenile")
    model = sr.Model([terms.Birth(b=4), terms.Death(d=0.2), terms.Juveniles(), crowding], species=1)
    assert lay_out(model, WELL_MIXED).residents[0] / capacity == pytest.approx([9.4, 23.5])


class Torpor(sr.Term):
    """Crowded adults go into torpor, and wake at a steady rate."""

    waking = sr.Parameter(0.2, "rate of waking")

    def life_cycle(self, focal, cycle):
        cycle.add("torpid", death=0.01, becomes={"adult": focal.waking})
        cycle.add_transition("adult", "torpid", sympy.sqrt(focal.stage("adult")))


def test_a_life_cycle_of_ones_own_combines_with_the_others():
    model = sr.Model([terms.Birth(b=2), terms.Death(), Torpor(), terms.Juveniles()], species=1)
    assert model.stages == ("juvenile", "adult", "torpid")
    j, a, s = state = states(3)
    expected = [2 * a - 0.6 * j, 0.5 * j + 0.2 * s - a - a**1.5, a**1.5 - 0.21 * s]
    assert local_change(model)(state) == pytest.approx(np.array(expected))
    assert len((model + terms.Sexes()).stages) == 5


def test_a_users_names_outrank_ours():
    class Staged(sr.Term):
        stage, life_cycle, counts_males = (sr.Parameter(1.0) for _ in range(3))

        def birth(self, focal):
            return focal.stage * focal.life_cycle * focal.counts_males

    model = sr.Model([Staged(stage=2, life_cycle=3)], species=1)
    assert model.stages == ()
    assert local_change(model.with_parameters({"staged.stage": 5}))(np.ones(1)) == [15]


def test_the_equations_are_printed_stage_by_stage():
    assert "du.adult/dt = 0.5*u.larva - 0.2*u.adult + div(1*grad(u.adult))" in str(larvae())
    plants = sr.catalogue.get("schreiber", species=1) + terms.SeedBank()
    assert "adult_1' = germination*disperse(lam*adult_1/(1 + alpha*adult_1)," in str(plants)


def changed(stage, **keys):
    return LARVAE | {stage: LARVAE.get(stage, {}) | keys}


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        (changed("larva", becomes={"adlut": 1}), "Unknown stage 'adlut'. Did you mean 'adult'"),
        (changed("adult", offspring={"larvae": 1}), "Did you mean 'larva'"),
        (changed("larva", death="u.lavra"), "Did you mean 'larva'"),
        (changed("larva", death="w.larva"), "Unknown species 'w'"),
        (changed("larva", deaht=1), "Did you mean 'death'"),
        (changed("pupa", becomes={"adult": 1}), "Nothing enters the stage 'pupa'"),
        (changed("larvae", death=1), "Nothing enters the stage 'larvae'. Did you mean 'larva'"),
        (changed("larva", becomes={"larva": 1, "adult": 1}), "becomes itself"),
        (changed("larva", becomes={"adult": -1}), "zero or positive"),
        (changed("larva", becomes={"adult": "x - 0.5"}), "'u.larva' becomes 'u.adult' is -0.375"),
        (changed("larva", becomes=0.5), "becomes must be a table"),
        (changed("larva", death=[1, 2, 3]), "3 entries, but there are 2 species"),
        (changed("a.b"), "without a full stop"),
        ({}, "stages is empty"),
        (["larva"], "stages must be a table"),
        ({f"s{i}": {"becomes": {f"s{(i + 1) % 33}": 1}} for i in range(33)}, "the limit is 64"),
    ],
)
def test_bad_stages_are_refused(stages, words):
    with pytest.raises(sr.InputError, match=words):
        lay_out(typed(stages, "uv"), LINE)


@pytest.mark.parametrize(
    ("name", "added", "words"),
    [
        ("schreiber", [terms.Juveniles(maturation=0.95)], "add up to 1.05"),
        ("schreiber", [terms.Juveniles(maturation="0.5 + x")], "add up to 1.475"),
        ("schreiber", [terms.Sexes(male_death_factor=2)], "'species 1.male' dies or becomes"),
        ("schreiber", [terms.Sexes(male_mobility_factor=2)], "only offspring move"),
        ("schreiber", [terms.SterileMales(), terms.Dispersal(stage="sterile")], "only offspring"),
        ("schreiber", [terms.Death(stage="seed")], "this model has no stages"),
        ("schreiber", [terms.SeedBank(), terms.Death(stage="seeds")], "Did you mean 'seed'"),
        ("schreiber", [terms.SeedBank(stage="adult")], "takes no stage"),
        ("schreiber", [terms.Sexes(), terms.Sexes()], "has sexes already"),
        ("schreiber", [terms.SeedBank(), terms.SeedBank()], "they enter seed and adult"),
        ("schreiber", [terms.Sexes(female_share=1)], "between 0.001 and 0.999"),
        ("kishi-nakazawa", [terms.SeedBank()], "Use juveniles"),
    ],
)
def test_bad_terms_are_refused(name, added, words):
    with pytest.raises(sr.InputError, match=words):
        lay_out(sr.catalogue.get(name) + added, LINE)

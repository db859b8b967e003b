"""Any interference with any competition, against formulas that are written again in NumPy."""

import numpy as np
import pytest

import spatialri as sr
from spatialri import terms
from tests.model.by_hand import (
    COMPETITION,
    IDLE_COMPETITION,
    IDLE_INTERFERENCE,
    INTERFERENCE,
    PAIRS,
    expected_change,
)
from tests.model.rates import assert_everywhere, local_change, scipy_run, slot


def sharing_a_kernel(competition, interference):
    """The pair among other terms whose values switch them off, so that few kernels compile."""
    chosen = COMPETITION[competition][0]
    idle = [] if chosen[0].field_kind else IDLE_COMPETITION
    idle = [*idle, *(IDLE_INTERFERENCE[kind] for other, kind in PAIRS if other == competition)]
    given = [*idle, *chosen, INTERFERENCE[interference][0]]
    return list({term.kind: term for term in given}.values())


def start_of(model):
    fields = {field.name: 0.8 for field in model.equations.fields}
    return sr.initial.uniform([0.5, 0.3], fields=fields), [0.5, 0.3, *fields.values()]


def test_every_built_in_term_is_in_a_combination():
    tried = {term.kind for given, _ in COMPETITION.values() for term in given} | set(INTERFERENCE)
    rest = {getattr(terms, name).kind for name in terms.__all__} - tried
    rest -= {"juveniles", "seed_bank", "sexes", "sterile_males"}  # See test_life_cycles.py.
    rest -= {"hybridisation", "trait"}  # See test_hybrids.py and test_traits.py.
    assert rest == {"allee_effect", "escape", "mobility", "dispersal"}  # These go on top, below.


@pytest.mark.slow
@pytest.mark.parametrize(("competition", "interference"), PAIRS)
def test_a_pair_of_terms_has_the_rates_of_both(competition, interference):
    term, factors = INTERFERENCE[interference]
    model = sr.Model([*COMPETITION[competition][0], term])
    change, expected = local_change(model), expected_change(competition, factors)
    for state in np.random.default_rng(1).uniform(0.01, 2, (5, len(model.equations.compartments))):
        np.testing.assert_allclose(change(state), expected(state), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("competition", "interference"), PAIRS)
def test_a_uniform_grid_follows_the_well_mixed_run(competition, interference):
    model = sr.Model([*sharing_a_kernel(competition, interference), terms.Mobility(m=[0.1, 0.3])])
    initial, start = start_of(model)
    settings = {"until": 3, "frames": 4, "tolerance": 1e-7}
    mixed = sr.simulate(model, None, initial, **settings)
    grid = sr.simulate(model, sr.Landscape.rectangle(2, (4, 3)), initial, **settings)
    change = expected_change(competition, INTERFERENCE[interference][1])
    assert_everywhere(mixed, scipy_run(change, start, [0, 1, 2, 3])[:, :2], 1e-5)
    assert_everywhere(grid, mixed.density.to_numpy(), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("competition", "movement", "cells"),
    [("resources", "fickian", (4, 3)), ("lotka_volterra", "departure", (5,))],
)
def test_dieckmanns_mechanisms_and_either_movement_go_on_top(competition, movement, cells):
    kinds = ("frequency_interference", "heterospecific_mortality")
    mechanisms = [terms.AlleeEffect(), terms.Escape(threshold=0.3), terms.Mobility()]
    given = [*COMPETITION[competition][0], *(INTERFERENCE[kind][0] for kind in kinds), *mechanisms]
    model = sr.Model(given, movement=movement)
    initial, start = start_of(model)
    space = sr.Landscape((1,) * len(cells), cells)
    run = sr.simulate(model, space, initial, until=3, frames=4, tolerance=1e-7)
    factors = [*(INTERFERENCE[kind][1] for kind in kinds), lambda n: (np.sqrt(n), 1, 1)]
    expected = scipy_run(expected_change(competition, *factors), start, [0, 1, 2, 3])
    assert_everywhere(run, expected[:, :2], 1e-5)


@pytest.mark.slow
def test_in_generations_a_uniform_line_follows_the_map():
    kinds = [kind for kind in INTERFERENCE if kind != "heterospecific_mortality"]
    given = [*COMPETITION["beverton_holt"][0], *(INTERFERENCE[kind][0] for kind in kinds)]
    model = sr.Model([*given, terms.Dispersal(sigma=2)], time="generations")
    change = expected_change("beverton_holt", *(INTERFERENCE[kind][1] for kind in kinds))
    states = [np.array([0.5, 0.3])]
    for _ in range(5):
        states.append(states[-1] + change(states[-1]))
    assert_everywhere(
        sr.simulate(model, sr.Landscape.line(8, 16), [0.5, 0.3], until=5), states, 1e-12
    )


@pytest.mark.slow
def test_ten_species_on_a_grid():
    generator = np.random.default_rng(10)
    alpha, b = generator.uniform(0, 0.2, (2, 10, 10))
    r, start = generator.uniform(0.3, 1, (2, 10))
    np.fill_diagonal(alpha, 1)
    np.fill_diagonal(b, 1)
    given = [terms.LotkaVolterra(r=r, alpha=alpha), terms.FrequencyInterference(b=b)]
    model = sr.Model([*given, terms.Mobility(m=0.1)], species=10)
    space = sr.Landscape.rectangle(1, 3)
    run = sr.simulate(model, space, start.tolist(), until=3, frames=4, tolerance=1e-7)
    expected = scipy_run(lambda n: r * n * (n / (b @ n) - alpha @ n), start, [0, 1, 2, 3])
    assert_everywhere(run, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("competition", "interference"), PAIRS[::4])
def test_absent_species_leave_a_pair_among_ten_as_it_was(competition, interference):
    def with_defaults(count):
        kinds = [*COMPETITION[competition][0], INTERFERENCE[interference][0]]
        return sr.Model([type(t)(count=2 if t.field_kind else None) for t in kinds], species=count)

    fields = [0.7, 0.9][: len(with_defaults(2).equations.fields)]
    among_ten = local_change(with_defaults(10))([0.5, 0.3, *[0] * 8, *fields])
    alone = local_change(with_defaults(2))([0.5, 0.3, *fields])
    np.testing.assert_allclose(among_ten, np.insert(alone, 2, np.zeros(8)), rtol=1e-12)


def test_births_multiply_and_deaths_and_mobilities_add():
    twice = [terms.Birth(b=2), terms.Birth(b=3), terms.Death(d=2), terms.Death(d=3)]
    model = sr.Model([*twice, terms.Mobility(m=2), terms.Mobility(m=3)], species=1)
    assert [slot(model, name, [1])[0] for name in ("birth", "death", "mobility")] == [6, 5, 5]


@pytest.mark.parametrize(
    ("given", "time", "reason"),
    [
        ([terms.Resources(), terms.AdaptationLoad()], "continuous", "crowding by conspecifics"),
        ([terms.HollingResources(), terms.AdaptationLoad()], "continuous", "crowding by consp"),
        ([terms.Death(), terms.FrequencyInterference()], "continuous", "scales births"),
        ([terms.Birth(), terms.HeterospecificMortality()], "continuous", "scales deaths"),
        ([terms.Resources()], "generations", "differential equations"),
        ([terms.ApparentCompetition()], "generations", "differential equations"),
        ([terms.BevertonHolt(), terms.Escape()], "generations", "adults do not move"),
        ([terms.BevertonHolt(), terms.Mobility()], "generations", "adults do not move"),
        ([terms.LotkaVolterra(), terms.Dispersal()], "continuous", "use mobility"),
        ([terms.Dispersal(), terms.Dispersal()], "generations", "Only one term can set"),
    ],
)
def test_a_senseless_combination_is_refused_with_the_reason(given, time, reason):
    with pytest.raises(sr.InputError, match=reason) as refusal:
        sr.Model(given, time=time)
    assert given[-1].kind in str(refusal.value)


def test_a_chance_of_dying_above_one_is_refused():
    with pytest.raises(sr.InputError, match=r"chance of dying.*raise survival"):
        sr.simulate(sr.catalogue.get("schreiber") + terms.HeterospecificMortality())

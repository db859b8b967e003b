"""Dispersion relations with stages, against Jacobians worked out by hand and against a run."""

import json

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales
from tests.model.staged import larvae

typed, get = sr.Model.from_formulas, sr.catalogue.get
K = np.array([0.0, 0.3, 1.0, 4.0, 50.0])
LARVAE = larvae()
# The young protect each other, and adults crowd. At (1, 1) the Jacobian is [[2, -6], [4, -4]].
HUDDLING = typed(
    ["n"],
    stages={
        "young": {"death": "4 / (1 + n.young^8)", "becomes": {"adult": 4}, "mobility": "crawl"},
        "adult": {
            "offspring": {"young": "6 * exp(2 * (1 - n.adult))"},
            "death": 4,
            "mobility": "40 * exp(flee * (n.young - 1))",
        },
    },
    parameters={"crawl": 1.0, "flee": 0.0},
)
HUDDLING_JACOBIAN = np.array([[2, -6], [4, -4]])


def leading(jacobian, spread):
    return [np.linalg.eigvals(jacobian - k**2 * np.array(spread)).real.max() for k in K]


@pytest.mark.slow
def test_every_equilibrium_of_larvae_and_adults():
    empty, u_alone, _, saddle = answer = patterns.dispersion(LARVAE)
    still_larvae = np.diag([0, 1])
    assert empty.rate == pytest.approx(1.028286, abs=1e-6)
    assert empty.rate_at(K) == pytest.approx(leading([[-0.6, 4], [0.5, -0.2]], still_larvae))

    resident = leading([[-0.6 - 2 * 9.4, 4], [0.5, -0.2]], still_larvae)
    invader = leading([[-0.6 - 0.7 * 9.4, 0], [0.5, -0.2]], still_larvae)  # It finds no mates.
    assert u_alone.kind == "stable"
    assert u_alone.rate_at(K) == pytest.approx(np.maximum(resident, invader))

    a, u, b, v = 3.106175, 7.765436, 5.337384, 13.343460
    p, q = u / (u + 0.2 * v), v / (v + 0.4 * u)
    jacobian = [
        [-0.6 - 2 * a - 0.7 * b, 4 * p * (2 - p), -0.7 * a, -0.8 * p**2],
        [0.5, -0.2, 0, 0],
        [-0.7 * b, -1.6 * q**2, -0.6 - 2 * b - 0.7 * a, 4 * q * (2 - q)],
        [0, 0, 0.5, -0.2],
    ]
    assert (saddle.kind, saddle.rate) == ("uniform", pytest.approx(0.04945, abs=1e-5))
    assert saddle.rate_at(K) == pytest.approx(leading(jacobian, np.diag([0, 1, 0, 1])), abs=1e-5)

    assert "equilibrium (u, v):" in str(answer)
    assert "(32.9, 0): stable" in str(answer) and "larva 9.4, adult 23.5 (u)." in str(u_alone)
    summary = json.loads(json.dumps(answer.summary()))["equilibria"][1]
    assert summary["density"] == pytest.approx([32.9, 0])
    assert summary["stage_density"][0] == pytest.approx([9.4, 23.5])
    labels = sr.plot.dispersion(answer).figure.findobj(lambda part: hasattr(part, "get_text"))
    assert any("(32.9, 0)" in each.get_text() for each in labels)


@pytest.mark.slow
def test_a_state_is_given_by_species_or_by_stage():
    for at in ([33, 0], [9.4, 23.5, 0, 0], [[9.4, 23.6], [0, 0]]):
        assert patterns.dispersion(LARVAE, at=at)[0].state == pytest.approx([9.4, 23.5, 0, 0])
    with pytest.raises(sr.InputError, match=r"list of 2 .* each of u\.larva, u\.adult"):
        patterns.dispersion(LARVAE, at=[1, 2, 3])
    with pytest.raises(sr.InputError, match="not an equilibrium"):
        patterns.dispersion(LARVAE, at=[23.5, 9.4, 0, 0])


@pytest.mark.slow
def test_a_run_grows_at_the_rate_of_a_turing_instability_between_stages():
    (relation,) = patterns.dispersion(HUDDLING, at=[1, 1])
    peak = (41 * np.sqrt(24 / 40) - 6) / 39
    assert relation.kind == "pattern" and not relation.remarks
    assert relation.wavelength == pytest.approx(2 * np.pi / np.sqrt(peak), rel=1e-5)
    assert relation.rate_at(K) == pytest.approx(leading(HUDDLING_JACOBIAN, np.diag([1, 40])))

    space = sr.Landscape.line(relation.wavelength / 2, 64)
    wave = f"1 + 1e-6 * cos({np.sqrt(peak)} * x)"
    start = sr.initial.uniform(stages={"young": wave, "adult": 1})
    run = sr.simulate(HUDDLING, space, start, until=6, frames=3, tolerance=1e-11)
    before, after = np.ptp(run["density"].values[1:, 0], axis=1)
    assert np.log(after / before) / 3 == pytest.approx(relation.rate, rel=2e-3)


@pytest.mark.slow
def test_the_pattern_flattens_where_its_wave_stops_growing():
    space = sr.Landscape.line(4, 20)
    start = 1 + np.outer([0.2, 0], np.cos(np.pi / 4 * space.centres(0)))
    branch = patterns.follow(HUDDLING, space=space, start=start, within=1, vary={"crawl": 5})
    k2 = (np.pi / 4) ** 2
    assert branch.reason == "flattening"
    assert abs(branch.lost_at - (2 - 24 / (4 + 40 * k2)) / k2) < branch.error < 0.01


def test_a_stage_that_does_not_move_sets_the_rate_of_short_waves():
    (relation,) = patterns.dispersion(HUDDLING.with_parameters(crawl=0), at=[1, 1])
    assert relation.kind == "short-wave" and abs(relation.rate - 2) < relation.error < 1e-4
    assert "tends to 2: " in str(relation) and "does not move (young)" in str(relation)


@pytest.mark.parametrize(("movement", "cross"), [("fickian", 0), ("departure", 20)])
def test_adults_that_flee_the_young_diffuse_across_only_by_departure(movement, cross):
    model = HUDDLING.with_parameters(flee=0.5).replace(movement=movement)
    expected = leading(HUDDLING_JACOBIAN, [[1, 0], [cross, 40]])
    assert patterns.dispersion(model, at=[1, 1])[0].rate_at(K) == pytest.approx(expected)


@pytest.mark.slow
def test_only_new_seeds_disperse():
    g, s, lam, sigma = 0.4, 0.7, 5.0, 1.5
    plain = typed(
        ["n"], birth=["5 / (1 + n)"], death=[1], parameters={"sigma": sigma}, time="generations"
    )
    empty, full = patterns.dispersion(plain + SeedBank(germination=g, seed_survival=s))
    plants = g * lam / (1 - s * (1 - g)) - 1
    for relation, slope in ((empty, lam), (full, lam / (1 + plants) ** 2)):
        # The matrix has rank 1, so its trace is the multiplier.
        multiplier = s * (1 - g) + g * slope * np.exp(-((sigma * K) ** 2) / 2)
        assert relation.rate_at(K) == pytest.approx(np.log(multiplier), abs=1e-6)
    mapped = plain + SeedBank(germination="0.4 + 0.1*x")
    with pytest.raises(sr.InputError, match="spatialri steady"):
        patterns.dispersion(mapped, sr.Landscape.line())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "terms", "error"),
    [
        ("schreiber", [SeedBank(germination=1, seed_survival=0), Sexes(female_share=0.3)], 1e-6),
        ("kishi-nakazawa", [Juveniles(maturation=1e6, juvenile_death=0), SterileMales()], 1e-4),
        ("consumer-resource-interference", [SterileMales(sterile_death=1e-3)], 1e-6),
    ],
)
def test_each_term_gives_back_the_plain_model_in_its_limit(name, terms, error):
    plain, staged = patterns.dispersion(name), patterns.dispersion(get(name) + terms)
    for one, other in zip(plain, staged, strict=True):
        assert (one.kind, one.density) == (other.kind, pytest.approx(other.density, rel=error))
        assert other.rate_at(K[:3]) == pytest.approx(one.rate_at(K[:3]), rel=error, abs=error)


def test_a_rare_species_is_linearised_about_its_stable_ratio_of_the_sexes():
    births = "4 * n.male / (n.male + n.female) / (1 + n)"
    female = {"offspring": {"female": births, "male": births}, "death": 1, "mobility": 1}
    model = typed(["n"], stages={"female": female, "male": {"death": 2, "mobility": 3}})
    (relation,) = patterns.dispersion(model, at=[0, 0])
    # Growing at r, the share of males is (r + 1) / (2r + 3), and 4 times that is r + 1.
    males = 1.5 / 4
    jacobian = 4 * np.array([[males**2, (1 - males) ** 2]] * 2) - np.diag([1, 2])
    assert relation.rate == pytest.approx(0.5)
    assert relation.rate_at(K) == pytest.approx(leading(jacobian, np.diag([1, 3])))


@pytest.mark.slow
def test_any_point_of_a_line_of_equilibria_can_be_given_by_species():
    plain = get("dieckmann-mobility", threshold=0.8).replace(movement="departure")
    (relation,) = patterns.dispersion(plain + Sexes(female_share=0.25), at=[0.2, 0.8])
    assert relation.state == pytest.approx([0.05, 0.15, 0.2, 0.6])
    spread = np.array([[0.006, 0.2 * 0.01 * 50 / 4], [0, 0.001]])
    rate = np.linalg.eigvals(-np.array([[0.2, 0.2], [0.8, 0.8]]) - 25**2 * spread).max()
    assert relation.rate_at(25) == pytest.approx(rate)


@pytest.mark.parametrize(
    ("births", "deaths", "rate"), [("2 / sqrt(n.adult)", 1, None), (2, "1 / n.young", -0.3)]
)
def test_rates_without_a_limit_when_rare(births, deaths, rate):
    young = {"death": deaths, "becomes": {"adult": 1}}
    adult = {"offspring": {"young": births}, "death": "0.3 + n.adult", "mobility": 1}
    (relation,) = patterns.dispersion(
        typed(["n"], stages={"young": young, "adult": adult}), at=[0, 0]
    )
    assert relation.rate == (rate and pytest.approx(rate))

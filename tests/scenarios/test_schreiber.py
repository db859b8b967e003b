"""The figures of Schreiber, Yamamichi and Strauss, against their theory and SciPy's values."""

import numpy as np
import pytest

import spatialri as sr
from tests.scenarios.conftest import SCENARIOS

pytestmark = pytest.mark.slow


def stated(figure, changes=None):
    return sr.Scenario.load(SCENARIOS / f"schreiber_fig{figure}.toml", changes)


def inside(equilibria):
    return sorted((*one.density, one.stable) for one in equilibria if one.density.all())


def at_high_fecundity(ratio, rho, b_1, b_2):
    """Whether eq. 8, the map of y = n_1 / n_2 at high fecundity, has a stable fixed point."""
    y = np.geomspace(1e-6, 1e6, 20_001)
    gains = y * (1 + b_2 * y) / (y + b_1) * ratio * (1 + rho * y) / (y + rho) > 1
    return bool((gains[:-1] & ~gains[1:]).any())


def without_overlap(lam_1, lam_2, b):
    """Whether eqs. 2 and 3 with beta = 0 have stable coexistence, from their two nullclines."""
    y = np.geomspace(1e-6, 1e6, 20_001)
    first, second = lam_1 * y / (y + b) - 1, lam_2 / (1 + b * y) - 1
    gains = first > y * second
    return bool((gains[:-1] & ~gains[1:] & (second[1:] > 0)).any())


def test_figure_1_has_contingent_coexistence_and_then_exclusion(scenario):
    answers = scenario("schreiber_fig1")
    points = {
        "fig1a": [(10.099039, 94.374645, 0), (65.833333, 65.833333, 1), (94.374645, 10.099039, 0)],
        "fig1c": [(90.513108, 8.724685, 0)],
    }
    for label, (fitness, equilibria) in answers.items():
        np.testing.assert_allclose(inside(equilibria), points[label], rtol=0, atol=1e-6)
        assert [c.restoring for c in fitness.crossings] == [p[2] for p in points[label]]
        from_file = sr.equilibria(stated(1, {"model.parameter_set": label}))
        assert inside(from_file) == inside(equilibria)
    # At these values eq. 9 is a multiple of (y - 1)(y^2 - 10 y + 1), in y = n_1 / n_2.
    y = np.sort([1, *np.roots([1, -10, 1])])
    found = [crossing.frequency for crossing in answers["fig1a"][0].crossings]
    assert found == pytest.approx(y / (1 + y), abs=1e-6)
    assert "can coexist, at densities 65.83" in scenario.printed
    assert "0.25] they cannot coexist" in scenario.printed


def test_figure_2_has_the_papers_regions(scenario):
    interference, overlap, both, equal, unequal = scenario("schreiber_fig2", points=6).values()

    b, rho = np.meshgrid(both["b"], both["beta"], indexing="ij")
    equation_6 = 100 * (3 * rho * b + rho + b - 1) + (1 - rho) * (1 + b) ** 2 < 0
    np.testing.assert_array_equal(both["outcome"] == "contingent coexistence", equation_6)
    np.testing.assert_array_equal(both["limit"], rho + b + 3 * rho * b < 1)
    ratio = overlap["lam_1"] / 100
    sharp = (overlap["beta"] < ratio) & (overlap["beta"] < 1 / ratio)
    np.testing.assert_array_equal(overlap["limit"], sharp)
    # Without overlap the limit is approached slowly, so each is judged at its own fecundity.
    for found, factor in (
        (interference["stable_frequency"].notnull(), 1),
        (interference["limit"], 100),
    ):
        lams = interference["lam_1"].values * factor
        expected = [[without_overlap(lam, 100 * factor, b) for lam in lams] for b in found.b.values]
        np.testing.assert_array_equal(found, expected)
    assert set(overlap["outcome"].values.flat) == {"coexistence", "first wins", "second wins"}
    ratios = equal["lam_1"].values / 100
    for grid, pairs in (
        (equal, [(b, b) for b in equal["b"].values]),
        (unequal, [(b, 0.15) for b in unequal["b_1"].values]),
    ):
        expected = [[at_high_fecundity(ratio, 0.1, *pair) for ratio in ratios] for pair in pairs]
        np.testing.assert_array_equal(grid["limit"], expected)

    vary = {name: unequal[name].values for name in ("b_1", "lam_1")}
    assert sr.theory.outcome_regions(stated(2), vary).grid.equals(unequal.drop_vars("limit"))


def test_our_b_2_puts_figure_2ds_threshold_near_the_texts_ratio_of_3_5():
    def coexist(ratio):
        return sr.theory.coexistence_conditions(stated(2, {"b_1": 0.15 * ratio})).cubic.coexistence

    assert coexist(3.3) and not coexist(3.5)


def test_figure_3_swings_wider_under_negative_correlation(scenario):
    runs = scenario("schreiber_fig3", until=400, years_drawn=2)
    for correlation, run in runs.items():
        # Eq. 8 without noise, so that what is left is the year's ratio of fecundities.
        first, second = run.density.where(run.density.min("species") > 1e-3, drop=True).values.T
        mating = first / (first + 0.25 * second) * (second + 0.25 * first) / second
        crowding = (1 + second + 0.2 * first) / (1 + first + 0.2 * second)
        luck = np.diff(np.log(first / second)) - np.log(mating * crowding)[:-1]
        assert len(luck) > 30
        equation_5 = 2 * 0.05 * (1 - correlation)
        assert luck.var() == pytest.approx(equation_5, rel=3 * np.sqrt(2 / len(luck)))

        again = sr.simulate(stated(3, {"noise.correlation": correlation}))
        np.testing.assert_allclose(again.density, run.density[:51], rtol=1e-5)


def test_figure_4_risk_grows_with_fluctuations_and_falls_with_their_correlation(scenario):
    risks, sweep = scenario("schreiber_fig4", points=3)
    assert risks[-0.9] == pytest.approx(0.125, abs=3 * np.sqrt(0.125 * 0.875 / 1000))
    assert risks[0.9] == 0
    risk = sweep["well_mixed_risk"].transpose("noise.sd", "noise.correlation").values
    assert (risk[:, -1] == 0).all()  # Identical responses lose no species: Appendix S2.
    assert (np.diff(risk[:, :-1], axis=0) > 0).all() and (np.diff(risk[1:], axis=1) < 0).all()

    from_file = sr.summary(sr.simulate(stated(4)))["extinction"]["any"]["probability"]
    assert from_file == risks[-0.9]


def test_figure_5_is_safest_at_an_intermediate_fecundity(scenario):
    risk = scenario("schreiber_fig5", points=3, replicates=400)
    # Fecundities 20, 160 and 300, at b_1 = 0.5. Only the middle one allows coexistence.
    low, middle, high = risk.isel(b_1=1).values
    assert low.tolist() == [1, 0] and high.tolist() == [0, 1]

    rng, b = np.random.default_rng(0), np.array([[0.5025], [0.15]])
    densities = np.full((2, 20_000), 80.0)
    with np.errstate(under="ignore"):
        for year in range(-200, 100):  # The first years have no noise, and find the stable point.
            lam = np.array([[160], [100]]) * np.exp(
                (year >= 0) * rng.normal(0, 0.1**0.5, densities.shape)
            )
            others = densities[::-1]
            densities = lam * densities**2 / (densities + b * others)
            densities /= 1 + others[::-1] + 0.1 * others
    expected = (densities < 1e-16).mean(axis=1)
    assert 0 < expected.sum() < 0.5
    assert (abs(middle - expected) <= 3 * np.sqrt(expected * (1 - expected) / 400) + 1 / 400).all()
    assert "near lam_1 = 160" in scenario.printed


def test_the_storage_effect_has_the_values_of_the_authors_code(scenario):
    found = scenario("storage_effect", autocorrelations=[0.5], correlations=[-0.9, 0, 0.9])
    found = found.isel(autocorrelation=0)
    # Each reference has a sampling error of its own: 0.001, and that of 5,000 runs.
    assert found["growth"].values[:2] == pytest.approx([0.149, 0.082], abs=0.004)
    risks = np.array([0.878, 0.795, 0.235])
    assert (abs(found["risk"] - risks) < 3 * np.sqrt(2 * risks * (1 - risks) / 5000)).all()

    run = sr.simulate(sr.Scenario.load(SCENARIOS / "storage_effect.toml"))
    from_file = sr.summary(run)["extinction"]["any"]["probability"]
    assert from_file == pytest.approx(found["risk"].values[0], abs=1e-3)

"""Traits that evolve, against twins in plain NumPy, exact results and the plain model."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import correlate1d, laplace

import spatialri as sr
from spatialri import terms
from spatialri.space.layout import lay_out
from tests.model.genetic import gaussian, rescue, sisters
from tests.model.rates import local_change

LINE = sr.Landscape.line(10, 20)


def growth_and_gradient(n, z):
    """Of `rescue`, differentiated by hand."""
    b = 0.6 * np.exp(-((z - z[::-1]) ** 2))
    mates = n + b * n[::-1]
    growth = n / mates - 0.1 - 0.05 * z**2 - n - 0.5 * n[::-1]
    return growth, 2 * (z - z[::-1]) * b * n * n[::-1] / mates**2 - 0.1 * z


@pytest.mark.slow
def test_evolution_rescues_the_rarer_species_above_a_threshold():
    def end(variance):
        return sr.simulate(rescue(variance=variance), None, [0.5, 0.4], until=2000, frames=2)

    rescued = end(0.5).isel(time=-1)
    np.testing.assert_allclose(rescued.density, 0.556844, atol=1e-6)
    np.testing.assert_allclose(rescued.z, [0.884034, -0.884034], atol=1e-6)
    assert [end(variance).attrs["winner"] for variance in (0.2, 0.24195, 0.24205)] == [
        *["species 1"] * 2,
        "",
    ]


@pytest.mark.slow
def test_a_trait_lags_behind_a_moving_optimum():
    traits = {"z": {"variance": 0.4}}
    model = sr.Model.from_formulas(["u"], birth=1, death="u + (z - 0.1*t)^2/2", traits=traits)
    run = sr.simulate(model, None, [1], until=60)
    np.testing.assert_allclose(
        0.1 * run.time - run.z[:, 0], 0.25 * -np.expm1(-0.4 * run.time), atol=1e-6
    )


@pytest.mark.slow
def test_a_run_converges_to_the_equation_for_the_mean():
    """dz/dt = G dr/dz + m (z'' + 2 (ln n)' z'), solved by a Fourier method."""
    x = np.linspace(0, 2 * np.pi, 64, endpoint=False) + np.pi / 64
    variance, mobility = np.array([[0.5], [0.2]]), np.array([[1], [0.3]])

    def slope(values):
        return np.fft.irfft(1j * np.arange(33) * np.fft.rfft(values))

    def change(_, flat):
        n, z = flat.reshape(2, 2, -1)
        growth, gradient = growth_and_gradient(n, z)
        flow = slope(slope(z)) + 2 * slope(n) / n * slope(z)
        return np.ravel(
            [n * growth + mobility * slope(slope(n)), variance * gradient + mobility * flow]
        )

    start = [0.5 + 0.4 * np.sin(x), 0.5 - 0.3 * np.sin(x), 0.3 + np.cos(x), -0.5 + 0 * x]
    expected = solve_ivp(change, (0, 1), np.ravel(start), rtol=1e-9, atol=1e-11).y[:, -1]
    model = rescue(variance=[0.5, 0.2], m=[1, 0.3], start=["0.3 + cos(x)", -0.5])
    ring = sr.Landscape.line(2 * np.pi, 9 * 64, boundary="periodic")
    run = sr.simulate(
        model, ring, ["0.5 + 0.4*sin(x)", "0.5 - 0.3*sin(x)"], until=1, tolerance=1e-7
    )
    found = np.concatenate([run.density[-1], run.z[-1]])[:, 4::9]
    np.testing.assert_allclose(found.ravel(), expected, atol=2e-5)


@pytest.mark.slow
def test_departure_movement_on_a_plane_follows_its_twin():
    generator = np.random.default_rng(1)
    n, z, m = (generator.uniform(low, 1, (2, 6, 8)) for low in (0.2, -1, 0.1))

    def change(_, flat):
        n, carried = flat.reshape(2, 2, 6, 8)
        growth, gradient = growth_and_gradient(n, carried / n)
        moved = [[laplace(own, mode="wrap") for own in m * each] for each in (n, carried)]
        return np.ravel(np.add([n * growth, carried * growth + 0.5 * n * gradient], moved))

    found = solve_ivp(change, (0, 3), np.ravel([n, n * z]), "DOP853", rtol=1e-10, atol=1e-12)
    density, carried = found.y[:, -1].reshape(2, 2, 6, 8)
    model = rescue(start=list(z), m=list(m)).replace(movement="departure")
    torus = sr.Landscape((8, 6), (8, 6), boundary="periodic")
    run = sr.simulate(model, torus, list(n), until=3, frames=2, tolerance=1e-7)
    np.testing.assert_allclose(run.density[-1], density, atol=2e-6)
    np.testing.assert_allclose(run.z[-1], carried / density, atol=2e-6)


@pytest.mark.slow
def test_in_generations_selection_comes_first_and_offspring_carry_their_parents_mean():
    n, z = np.random.default_rng(2).uniform([[5], [-1]], [[50], [1]], (2, 60))
    model = sr.catalogue.get("schreiber", species=1) + terms.Trait("z", variance=0.3, start=z)
    model = model.with_parameters(lam="50*exp(-z^2)", survival="0.5/(1 + exp(z))", sigma=2)
    run = sr.simulate(model, sr.Landscape.line(60, 60, boundary="periodic"), [n], until=4)
    kernel = gaussian(2)
    for _ in range(4):
        births, survival = 50 * np.exp(-(z**2)) / (1 + n), 0.5 / (1 + np.exp(z))
        slope = -2 * z * births - survival * (1 - 2 * survival)
        z = z + 0.3 * slope / (births + survival)
        n, carried = (
            correlate1d(a * births, kernel, mode="wrap") + a * survival for a in (n, n * z)
        )
        z = carried / n
    np.testing.assert_allclose(run.density[-1, 0], n, rtol=1e-8)
    np.testing.assert_allclose(run.z[-1, 0], z, atol=1e-8)


@pytest.mark.slow
def test_without_selection_the_sum_of_density_times_trait_is_kept():
    model = rescue(r=0, start=["sin(x)", "-3 + x"])
    run = sr.simulate(model, LINE, ["x < 3", "(x > 5)*x"], until=5)
    carried = (run.density * run.z).sum("x")
    np.testing.assert_allclose(carried, carried[0].broadcast_like(carried), rtol=1e-12)
    assert np.array_equal(run.z[0].isnull(), run.density[0] == 0)
    assert float(run.z[-1, 0].std()) < float(run.z[0, 0].std()) / 2


@pytest.mark.slow
def test_an_even_trait_without_variance_is_the_plain_model():
    values = {"r": 1, "alpha": {"own": 1, "other": 0.5}, "m": 1}
    fixed = {"b": 0.6 * np.exp(-0.25), "d": [0.1 + 0.05 * 0.09, 0.1 + 0.05 * 0.04]}
    plain = sr.catalogue.get("kishi-nakazawa").with_parameters(values | fixed)
    expected, found = (
        sr.simulate(model, LINE, until=20, tolerance=1e-8)
        for model in (plain, rescue(variance=0, start=[0.3, -0.2]))
    )
    np.testing.assert_allclose(found.density, expected.density, atol=1e-7)
    assert [np.unique(own[own.notnull()]).tolist() for own in found.z[-1]] == [[0.3], [-0.2]]


@pytest.mark.slow
def test_newcomers_bring_the_start_or_the_traits_of_their_event():
    events = [
        {"time": 1, "species": 1, "add": 1, "traits": {"z": 2}},
        {"time": 2, "add": 2},
        {"time": 3, "remove": 0.75},
    ]
    run = sr.simulate(rescue(r=0), None, [1, 0], events=events, until=3, frames=4)
    expected = [[0.1, np.nan], [1.05, np.nan], [0.575, -0.1], [0.575, -0.1]]
    np.testing.assert_allclose(run.z, expected)


@pytest.mark.slow
def test_a_mainland_replaces_the_genes_of_an_island():
    coast = sr.Landscape.line(1, 10, boundary={"left": {"fixed": [1, 2]}})
    start = sr.initial.uniform([1, 2], traits={"z": [3, -3]})
    run = sr.simulate(rescue(r=0, start=["1 + (x > 0.5)", -1]), coast, start, until=10)
    np.testing.assert_allclose(
        run.z[[0, -1]], np.broadcast_to([[[3], [-3]], [[1], [-1]]], (2, 2, 10)), atol=1e-4
    )


@pytest.mark.slow
def test_a_starts_own_means_set_its_density_and_stand_in_for_the_absent():
    model = sr.Model.from_formulas(
        ["u", "v"], birth=1, death=["u + log(z/5)^2", "v*z_1"], traits={"z": {}}
    )
    live = sr.Simulation(model, None, sr.initial.patch(species=2, traits={"z": 4}))
    np.testing.assert_allclose(live.density, [0.8 * (1 - np.log(0.8) ** 2), 0.2 / 4])
    live.density = [0, 0.25]
    live.advance(1)
    np.testing.assert_allclose(live.density, [0, 0.25])


@pytest.mark.slow
def test_a_mean_that_overshoots_ever_more_is_warned_of():
    """z' = z (1 - G / width^2)."""
    traits = {"z": {"start": 0.01}}
    model = sr.Model.from_formulas(["u"], birth="exp(-z^2/2)", traits=traits, time="generations")
    sr.Simulation(model.with_parameters(variance=1.9))
    with pytest.warns(UserWarning, match="overshoots its optimum"):
        sr.Simulation(model.with_parameters(variance=2.1))


@pytest.mark.slow
def test_equilibria_are_found_beside_a_second_trait():
    model = (rescue() + terms.Trait("w", start=2)).with_parameters(d="0.1 + 0.05*z^2 + (w - 1)^2")
    stable = [e for e in sr.equilibria(model) if e.stability == "stable" and e.density.all()]
    np.testing.assert_allclose(
        sorted(e.traits["z"][0] for e in stable), [-0.884034, 0.884034], atol=1e-6
    )


class Toll(sr.Term):
    """A user's term, with one value for everybody."""

    toll = sr.Parameter(0.0, per=())

    def death(self, focal):
        return focal.toll


def test_each_species_climbs_the_gradient_in_its_own_traits_alone():
    traits = [
        terms.Trait("z", variance=[1, 2], start=[3, 5]),
        terms.Trait("w", variance=7, start=11),
    ]
    model = sr.Model([Toll(toll="z^2 + z_1*w_2"), *traits])
    n = np.array([2, 4])
    selection = local_change(model)([*n, 0, 0, 0, 0])[2:].reshape(2, 2) / n
    np.testing.assert_allclose(selection, [[-(6 + 11), -2 * 10], [0, -7 * 3]])


def test_a_trait_in_a_matrix_is_that_of_the_entrys_species():
    model = sr.catalogue.get("apparent-competition") + terms.Trait("z", variance=1, start=[1, 2])
    change = local_change(model.with_parameters(a="z^2"))([1, 1, 3, 4, 0, 0])
    np.testing.assert_allclose(change[-2:], [-2 * 1 * 7, -2 * 2 * 7])


def test_a_formula_that_cancels_its_trait_still_uses_it_after_being_stored():
    typed = sr.Model.from_formulas(["u"], birth="1 + 0*z", death="u", traits={"z": {}})
    for model in (typed, rescue(b=0.1, d="0.1 + 0*z")):
        again = sr.Scenario.load(sr.Scenario(model).tables())
        assert lay_out(again.model, again.space).census.traits == ("z",)


def test_movement_may_follow_another_species_trait_or_one_without_variance():
    for model in (rescue(m=["exp(z_2)", 1]), rescue(m="exp(z)", variance=0)):
        mobility = lay_out(model, LINE).rates.values([1, 1, 0, 0], "mobility")[0, 0]
        assert mobility == pytest.approx(np.exp(0.1 if model.parameters["variance"] == 0 else -0.1))


def with_trait(name, **values):
    return (sr.catalogue.get(name) + terms.Trait()).with_parameters(values)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rescue(variance=-0.1), "additive genetic variance.* zero or positive"),
        (lambda: rescue(variance="x - 5"), "additive genetic variance.* zero or positive"),
        (lambda: rescue(variance="z^2"), "variance not on a trait"),
        (lambda: rescue(start="t"), "start of the trait z of species 1 cannot depend on t"),
        (lambda: rescue(b=0.1, d=0.1), "Nothing uses the trait z"),
        (lambda: rescue(b="z_3"), "Unknown name 'z_3'"),
        (lambda: rescue() + terms.Juveniles(), "stages.* does not say how selection"),
        (lambda: sisters() + terms.Trait(), "hybridisation.* does not say how selection"),
        (lambda: rescue(m="exp(z)"), "own movement.* does not say how it acts"),
        (lambda: rescue() + terms.Trait("z"), "Two traits need two names"),
        (lambda: rescue() + terms.Trait("x"), "cannot be called 'x'"),
        (lambda: rescue() + terms.Trait("r"), "both the trait r and a parameter of lotka_volterra"),
        (lambda: with_trait("consumer-resource", K="exp(z)"), "belongs to no species.* z_1"),
        (
            lambda: sr.Model.from_formulas(
                ["u"], birth="1/u", death="z", mobility=1, traits={"z": {}}
            ),
            "cannot be inherited without parents",
        ),
        (lambda: sr.Model.from_formulas(["u"], traits={"variance": 1}), r"\[model.traits.z\]"),
        (lambda: sr.Model.from_formulas(["u"], traits={"z": {"varience": 1}}), "'variance'"),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(sr.InputError, match=words):
        lay_out(make(), LINE)


def test_a_layer_cannot_share_a_traits_name():
    with pytest.raises(sr.InputError, match="both a trait and a layer"):
        lay_out(rescue(), sr.Landscape.line(1, 4, layers={"z": "x"}))


def test_demographic_noise_is_refused():
    with pytest.raises(sr.InputError, match=r"demographic noise.* would drift"):
        sr.simulate(rescue(), noise=sr.Noise(individuals=100))


def test_the_equations_show_selection_and_gene_flow():
    assert "variance_i*d(B_i - D_i)/dz_i) + div(M_i*grad(n_i*z_i))" in str(rescue())
    annual = with_trait("schreiber", b="exp(z)")
    assert "z_i + variance_i*d(log(B_i + 1 - D_i))/dz_i" in str(annual)
    assert r"\partial \ln(B_i + 1 - D_i)" in annual.latex()

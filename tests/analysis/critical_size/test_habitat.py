"""The smallest habitat, against closed forms, quadrature and ordinary runs."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import spatialri as sr
from spatialri.thresholds import smallest_habitat
from tests.analysis.critical_size.models import cubic, logistic

pytestmark = pytest.mark.slow


def assert_within_error(found, exact):
    assert abs(found.size - exact) <= found.error < 1e-3 * exact


@pytest.mark.parametrize(("shape", "root"), [("strip", np.pi), ("disc", special.jn_zeros(0, 1)[0])])
def test_logistic_growth_needs_pi_or_the_bessel_zero(shape, root):
    found = smallest_habitat(logistic(r=2, m=0.5), shape=shape)
    assert_within_error(found, root * np.sqrt(0.5 / 2))
    assert (found.ending, found.from_rare) == ("fades", found.smallest)
    sizes, densities = found.densities["size"], found.densities.sel(species="u")
    assert ((densities > 0) == (sizes > found.size)).all()


@pytest.mark.parametrize("survival", [0, 0.5])
def test_generations_with_an_exponential_kernel_have_a_closed_form(survival):
    model = sr.catalogue.get("schreiber", lam=3, sigma=(sigma := 0.7), survival=survival)
    model, lam = model.replace(kernel="exponential"), 3 / (1 - survival)
    # This kernel turns the integral equation into n'' = -2 (lam - 1) n / sigma^2.
    exact = sigma * np.sqrt(2 / (lam - 1)) * np.arctan(1 / np.sqrt(lam - 1))
    assert_within_error(smallest_habitat(model), exact)


def test_a_disc_in_generations_against_quadrature():
    nodes, weights = np.polynomial.legendre.leggauss(30)

    def multiplier(radius):
        r, dr = radius * (nodes + 1) / 2, radius * weights / 2
        round_a_circle = np.exp(-(r[:, None] ** 2 + r**2) / 2) * special.i0(np.outer(r, r))
        return 2 * np.linalg.eigvals(round_a_circle * r * dr).real.max()

    found = smallest_habitat(sr.catalogue.get("schreiber", lam=2, sigma=1), shape="disc")
    assert_within_error(found, optimize.brentq(lambda radius: multiplier(radius) - 1, 0.5, 5))


def test_an_allee_effect_collapses_at_the_shortest_steady_arch():
    a = 0.3

    def potential(n):
        return -(n**4) / 4 + (1 + a) * n**3 / 3 - a * n**2 / 2

    def length(peak):
        def slowness(s):
            return 2 * s / np.sqrt(2 * (potential(peak) - potential(peak - s**2)))

        return 2 * integrate.quad(slowness, 0, np.sqrt(peak))[0]

    found = smallest_habitat(cubic(a))
    assert_within_error(found, optimize.minimize_scalar(length, bounds=(0.55, 0.95)).fun)
    assert (found.ending, found.from_rare.kind) == ("fold", "none")


def test_living_together_takes_more_room_as_a_run_shows():
    model = sr.catalogue.get("schreiber", lam=20, b=0.2, sigma=1)
    found = smallest_habitat(model, against=2)
    shared = found.together.estimate.value
    assert shared > 1.2 * found.size
    assert "perhaps not against many" in " ".join(str(found).split())

    def last(width):
        space = sr.Landscape.line(width, 60, boundary="absorbing")
        run = sr.simulate(model, space, [1.0, 0.99], until=600, frames=2)
        return run.density.isel(time=-1).mean("x").values

    assert last(1.02 * shared).min() > 0.1
    assert last(0.98 * shared).min() < 1e-6
    widest = found.densities_together.isel(size=-1)
    assert widest.values == pytest.approx(last(float(widest["size"])), rel=3e-3)


def test_a_narrow_window_of_coexistence_is_not_stepped_over():
    # The stronger competitor loses more over the edge, so the weaker one holds small habitats.
    model = sr.Model.from_formulas(
        ["strong", "weak"],
        birth=[1, 1],
        death=["strong + 0.5*weak", "weak + 2*strong"],
        mobility=[1, 0.3],
    )

    def growth_when_rare(width, resident_mobility, mobility, suffers, points=200):
        second = (np.eye(points, k=1) - 2 * np.eye(points) + np.eye(points, k=-1)) * (
            (points + 1) / width
        ) ** 2
        n = np.ones(points)
        for _ in range(8):
            spread = resident_mobility * second
            n -= np.linalg.solve(spread + np.diag(1 - 2 * n), spread @ n + n * (1 - n))
        return np.linalg.eigvalsh(mobility * second + np.diag(1 - suffers * n))[-1]

    arrives = optimize.brentq(growth_when_rare, 3.6, 5, (0.3, 1, 0.5), xtol=1e-6)
    excludes = optimize.brentq(growth_when_rare, 3.6, 5, (1, 0.3, 2), xtol=1e-6)
    found = smallest_habitat(model, against="weak")
    sizes = found.size, found.together.estimate.value, found.together_until.value
    assert sizes == pytest.approx((arrives, arrives, excludes), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "kind"),
    [(logistic(r=-0.2), "none"), (cubic(a=0.55), "none"), (logistic(m=0), "any")],
    ids=["declines", "edge retreats", "immobile"],
)
def test_no_number_without_a_threshold(model, kind):
    found = smallest_habitat(model)
    assert (found.kind, found.size, found.error) == (kind, None, None)
    assert "±" not in str(found)


def test_births_that_are_a_total_count_when_rare():
    """Without u, h has 3 offspring per head when rare. The closed form is that used above."""
    births = ["0.5", "3 * (u + h)^2 / (h*u + h^2) / (1 + h)"]
    model = sr.Model.from_formulas(
        ["u", "h"], birth=births, time="generations", kernel="exponential", parameters={"sigma": 1}
    )
    found = smallest_habitat(model, species="h")
    assert_within_error(found, np.arctan(1 / np.sqrt(2)))
    assert found.from_rare == found.smallest
    assert "±" in str(found.smallest.estimate)

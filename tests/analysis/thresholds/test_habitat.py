"""The smallest habitat, against closed forms, quadrature and ordinary runs."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import spatialri as sr
from spatialri.analysis.thresholds import smallest_habitat
from tests.analysis.thresholds.models import cubic, logistic


def assert_within_error(found, exact):
    assert abs(found.size - exact) <= found.error < 1e-3 * exact


@pytest.mark.parametrize(("shape", "root"), [("strip", np.pi), ("disc", special.jn_zeros(0, 1)[0])])
def test_logistic_growth_needs_pi_or_the_bessel_zero(shape, root):
    found = smallest_habitat(logistic(r=2, m=0.5), shape=shape)
    assert_within_error(found, root * np.sqrt(0.5 / 2))
    assert (found.ending, found.from_rare) == ("fades", found.smallest)
    sizes, densities = found.densities["size"], found.densities.sel(species="u")
    assert ((densities > 0) == (sizes > found.size)).all()


def test_generations_with_an_exponential_kernel_have_a_closed_form():
    lam, sigma = 3.0, 0.7
    model = sr.catalogue.get("schreiber", lam=lam, sigma=sigma).replace(kernel="exponential")
    # This kernel turns the integral equation into n'' = -2 (lam - 1) n / sigma^2.
    exact = sigma * np.sqrt(2 / (lam - 1)) * np.arctan(1 / np.sqrt(lam - 1))
    assert_within_error(smallest_habitat(model), exact)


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
    assert (found.ending, found.from_rare.verdict) == ("fold", "none")


def test_living_together_takes_more_room_as_a_run_shows():
    model = sr.catalogue.get("schreiber", lam=4, b=0.1, sigma=1)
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


@pytest.mark.parametrize(
    ("model", "verdict"),
    [(logistic(r=-0.2), "none"), (cubic(a=0.55), "none"), (logistic(m=0), "any")],
    ids=["declines", "edge retreats", "immobile"],
)
def test_no_number_without_a_threshold(model, verdict):
    found = smallest_habitat(model)
    assert (found.verdict, found.size, found.error) == (verdict, None, None)
    assert "±" not in str(found)

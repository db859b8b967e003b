"""The smallest introduction, against ordinary runs and the theory of wide releases."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.analysis.critical_size.nucleus import Releases, _plain_verdict
from spatialri.analysis.critical_size.site import Site
from spatialri.thresholds import smallest_introduction
from tests.analysis.critical_size.models import cubic, logistic, sisters

pytestmark = pytest.mark.slow


def growth(model, space, start, until):
    """The first species' last total over its first."""
    density = sr.simulate(model, space, start, until=until, frames=2).density.isel(species=0)
    return float(density[-1].sum() / density[0].sum())


def assert_divides_fates(size, growth_from):
    assert growth_from(1.05 * size) > 2
    assert growth_from(0.95 * size) < 1e-3


def test_a_dense_strip_on_top_of_a_resident():
    model = sisters(b=(0.3, 1))

    def growth_from(width):
        # One half of the release, against a reflecting end.
        space = sr.Landscape.line(20 * width, 800)
        return 20 * growth(model, space, [f"20 * (x < {width / 2})", 1], 120)

    assert_divides_fates(smallest_introduction(model, density=20, mode="add").size, growth_from)


def test_a_disc_in_a_residents_range():
    model = sisters(b=(0.3, 1))
    found = smallest_introduction(model, shape="disc")

    def growth_from(radius):
        space = sr.Landscape.rectangle((4 * radius,) * 2, (48, 48))
        inside = f"(x^2 + y^2 < {radius**2})"
        return growth(model, space, [inside, f"1 - {inside}"], 80)

    assert_divides_fates(found.size, growth_from)
    assert found.number == pytest.approx(np.pi * found.size**2)


@pytest.mark.parametrize(
    ("shape", "kernel", "mode"),
    [("strip", "exponential", "add"), ("disc", "gaussian", "replace")],
)
def test_generations(shape, kernel, mode):
    model = sr.catalogue.get("schreiber", b=[0.25, 0.75], sigma=1).replace(kernel=kernel)
    found = smallest_introduction(model, shape=shape, mode=mode, density=150)

    def growth_from(size):
        if shape == "disc":
            space = sr.Landscape.rectangle((size * 5,) * 2, (100, 100))
            inside = f"(x^2 + y^2 < {size**2})"
        else:
            space, inside = sr.Landscape.line(20 * size, 800), f"(x < {size / 2})"
        resident = 99 if mode == "add" else f"99 * (1 - {inside})"
        return growth(model, space, [f"150 * {inside}", resident], 50)

    assert_divides_fates(found.size, growth_from)


def test_a_wide_disc_must_outrun_its_curvature():
    a = 0.49
    speed = np.sqrt(1 / 2) * (1 - 2 * a)
    assert smallest_introduction(cubic(a), shape="disc").size == pytest.approx(1 / speed, rel=2e-3)


@pytest.mark.parametrize(
    ("model", "options", "kind", "reason"),
    [
        (logistic(), {}, "any", "grows even when rare"),
        ("dieckmann-allee", {"against": None}, "any", "less than spreading thins it"),
        (logistic(m=0), {}, "none", "does not move"),
        (logistic(r=-0.2), {}, "none", "cannot persist"),
        (cubic(0.5), {}, "none", "straight boundary"),
        (cubic(0.3), {"density": 0.25}, "none", "at this density"),
        (sisters(b=(0.3, 1)), {"species": 2}, "none", "straight boundary"),
        ("dieckmann-mobility", {}, "none", "no advantage"),
    ],
)
def test_no_number_without_a_threshold(model, options, kind, reason):
    found = smallest_introduction(model, **options)
    assert (found.kind, found.size, found.error, found.number) == (kind, None, None, None)
    assert reason in found.reason


@pytest.mark.parametrize(("escape", "gains"), [(0.002, True), (0.01, False)])
def test_a_neutral_species_can_gain_ground_by_leaving_less(escape, gains):
    model = sr.catalogue.get("dieckmann-mobility", threshold=0.8, escape=[escape, 0.01])
    model = model.replace(movement="departure")
    start = ["x < 0.5", "x > 0.5"]
    run = sr.simulate(model, sr.Landscape.line(3, 150), start, until=500, frames=2)
    assert bool(run["total"][-1, 0] > 1) == gains
    site = Site(sr.Scenario.of(model), 1, "others", None)
    verdict = _plain_verdict(site, Releases(site, 1.0, True))
    assert (verdict is None) == gains  # None leaves it to the search for a size.

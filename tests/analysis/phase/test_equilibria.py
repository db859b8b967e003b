"""Published equilibria, and those of models that can be solved by hand."""

import numpy as np
import pytest

import spatialri as sr
from tests.analysis.phase.models import inside, may_leonard, nearest, ricker, typed

get = sr.catalogue.get
ROOT = (3**0.5 - 1) / 2
PUBLISHED = {
    ("dieckmann-allee", None): [(0.25, 0.25, False)],
    ("dieckmann-mortality", None): [(ROOT, ROOT, False)],
    ("schreiber", "fig1a"): [
        (10.099039, 94.374645, False),
        (65.833333, 65.833333, True),
        (94.374645, 10.099039, False),
    ],
    ("schreiber", "fig1c"): [(90.513108, 8.724685, False)],
    ("iritani-noriyuki", "fig2a"): [(8.886411, 20.340799, True)],
    ("iritani-noriyuki", "fig2b"): [(17.642349, 3.925536, False)],
    ("kishi-nakazawa", "fig4a"): [
        (0.032070, 0.921134, False),
        (0.484717, 0.576472, True),
        (0.814469, 0.120084, False),
    ],
    ("kishi-nakazawa", "fig4b"): [(0.031414, 0.917826, False)],
    ("adaptation-load", "fig6a"): [(0.328127, 0.541950, False)],
    ("adaptation-load", "fig6b"): [(0.422887, 0.361706, True)],
    ("local-mate-competition", "fig7"): [(0.023761, 0.023761, True)],
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "figure"), PUBLISHED)
def test_published_equilibria_to_the_digits_given(name, figure):
    found = sr.equilibria(get(name, figure))
    assert found.complete
    for one, (*density, stable) in zip(inside(found), PUBLISHED[name, figure], strict=True):
        assert one.density == pytest.approx(density, abs=5e-7)
        assert one.stable == stable
        assert stable or one.kind == "saddle"


@pytest.mark.slow
def test_published_residents_and_predators():
    for density in ([99, 0], [0, 99]):
        resident = nearest(sr.equilibria("schreiber"), density)
        assert resident.stable and resident.density == pytest.approx(density)
    (web,) = (one for one in sr.equilibria("apparent-competition") if one.stable)
    assert web.state == pytest.approx([0.925926, 0.925926, 0.648148, 0.648148], abs=5e-7)
    resident = nearest(sr.equilibria("local-mate-competition"), [0.0266, 0])
    assert resident.density == pytest.approx([0.026593, 0], abs=5e-7)
    assert resident.eigenvalues[0] == pytest.approx(0.28271, abs=5e-6)


@pytest.mark.parametrize("time", ["generations", "continuous"])
@pytest.mark.parametrize("c", [0.6719, 0.6721])
def test_exclusion_turns_stable_at_iritani_and_noriyukis_threshold(time, c):
    found = sr.equilibria(get("iritani-noriyuki", c=c, time=time))
    assert [nearest(found, at).stable for at in ([24, 0], [0, 24])] == [c > 0.672] * 2
    assert [one.stable for one in inside(found)] == [c < 0.672]


def test_eigenvalues_are_those_of_the_jacobian():
    def change(n):
        mating = n / (n + np.array([0.01, 0.05]) * n[::-1])
        return [1.2, 1.5] * n * (mating - [0.1, 0.15] - np.array([[1, 0.7], [0.6, 0.9]]) @ n)

    def generation(n):
        return 100 * n**2 / (n + 0.25 * n[::-1]) / (1 + n + 0.2 * n[::-1])

    for name, rule in (("kishi-nakazawa", change), ("schreiber", generation)):
        for one in sr.equilibria(name)[1:]:
            jacobian = [rule(one.state + 1e-30j * step).imag / 1e-30 for step in np.eye(2)]
            assert one.eigenvalues == pytest.approx(np.sort(np.linalg.eigvals(jacobian))[::-1])


@pytest.mark.slow
def test_the_neutral_model_has_a_line():
    found = sr.equilibria(get("dieckmann-neutral", K=3))
    (line,) = inside(found)
    assert (line.kind, line.dimension, line.stability) == ("line", 1, "neutral")
    assert line.ends == pytest.approx(np.array([[3, 0], [0, 3]]), abs=1e-8)
    assert line.points.sum(axis=1) == pytest.approx(3)
    assert not any(one.stable for one in found) and not found.complete


@pytest.mark.slow
def test_a_nearly_neutral_model_has_a_point_and_no_line():
    found = sr.equilibria(get("lotka-volterra", alpha={"own": 1, "other": 1 - 1e-7}))
    (point,) = inside(found)
    assert point.stable and point.density == pytest.approx([0.5, 0.5], rel=1e-6)


@pytest.mark.slow
def test_three_neutral_species_have_a_surface_with_neutral_edges():
    found = sr.equilibria(get("dieckmann-neutral", species=3))
    assert [one.dimension for one in found] == [0, 0, 0, 0, 1, 1, 1, 2]
    assert {one.stability for one in found[1:]} == {"neutral"}


def test_three_species_in_a_cycle_of_dominance():
    found = sr.equilibria(may_leonard(0.8, 1.3))
    assert len(found) == 5 and found.complete and not any(one.stable for one in found)
    assert found[-1].density == pytest.approx([1 / 3.1] * 3)
    assert found[-1].eigenvalues[0] == pytest.approx((0.05 + 0.25j * 3**0.5) / 3.1)


@pytest.mark.slow
def test_three_interfering_species_coexist_at_the_even_point():
    found = sr.equilibria(get("schreiber", species=3, b=0.05))
    (even,) = (one for one in inside(found) if one.stable)
    assert found.complete and even.density == pytest.approx([(100 / 1.1 - 1) / 1.4] * 3)


def test_where_mating_success_is_zero_over_zero_a_lone_species_still_grows():
    empty = sr.equilibria("kishi-nakazawa")[0]
    assert (empty.stability, empty.kind) == ("unstable", "singular") and "0/0" in empty.note
    assert empty.eigenvalues == pytest.approx([1.5 * 0.85, 1.2 * 0.9])


def test_at_zero_over_zero_a_mix_can_grow_where_neither_does_alone():
    def empty(death):
        return sr.equilibria(typed(["v / (u + v)", "u / (u + v)"], [f"{death} + u + v"] * 2))[0]

    assert empty(0.4).stability == "unstable"
    assert empty(0.6).stability == "stable"


def test_a_zero_eigenvalue_is_decided_by_higher_terms_or_left_open():
    assert sr.equilibria("dieckmann-allee")[0].stability == "unstable"
    assert sr.equilibria(typed([1], ["1 + u"]))[0].stable
    assert sr.equilibria(typed([1, "u"], ["v", 1]))[-1].stability == "undecided"


def test_other_rates_are_only_searched():
    found = sr.equilibria(ricker(2.5))
    assert not found.complete and "not a proof" in " ".join(str(found).split())
    assert found[1].eigenvalues == pytest.approx([-1.5]) and not found[1].stable


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_density_does_not_matter(unit):
    found = sr.equilibria(get("schreiber", alpha=1 / unit, beta=0.2 / unit))
    assert [one.density[0] / unit for one in inside(found)] == pytest.approx(
        [10.099039, 65.833333, 94.374645]
    )


def test_an_uneven_habitat_averages_rates_and_not_parameters():
    line, capacity = sr.Landscape.line(1, 200), 1 + (np.arange(200) + 0.5) / 200
    found = sr.equilibria(typed([1], ["u / K"], K="1 + x"), line)
    assert found[1].density == pytest.approx([1 / np.mean(1 / capacity)], rel=1e-12)
    assert "fast movement" in found.notes[0]


@pytest.mark.slow
def test_departure_weights_places_by_the_time_spent_in_them():
    x = (np.arange(50) + 0.5) / 50
    model = get("dieckmann-mortality", K="1 + x", m="1 + 3*x", movement="departure")
    share = 1 / (1 + 3 * x) / np.mean(1 / (1 + 3 * x))
    resident = sr.equilibria(model, sr.Landscape.line(1, 50))[1]
    assert resident.density == pytest.approx([1 / np.mean(share**2 / (1 + x)), 0], rel=1e-10)


@pytest.mark.slow
def test_an_immobile_resource_on_an_uneven_habitat_is_said_to_be_pooled():
    found = sr.equilibria(get("consumer-resource", K="1 + x"), sr.Landscape.line(1, 32))
    assert "resource_1 does not move" in " ".join(found.notes)


@pytest.mark.parametrize(
    "analysis", [sr.equilibria, sr.phase.basins, sr.phase.fate, sr.phase.nullclines]
)
def test_a_model_that_depends_on_time_is_refused_with_what_to_use(analysis):
    with pytest.raises(sr.InputError, match=r"depend on t.*spatialri run"):
        analysis(typed(["1 + sin(t) / 2"], ["u"]))

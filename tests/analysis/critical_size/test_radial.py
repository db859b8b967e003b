"""The model on rings, where mobility follows density."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.analysis.critical_size.radial import Radial, Rings
from spatialri.space.layout import lay_out


class Flight(sr.Term):
    """Offspring go further from among heterospecifics."""

    def dispersal(self, focal):
        return 0.5 + focal.heterospecifics**2


def radial(
    options, *, lethal, birth=("2 * u / (u + v)", "1.5 / (1 + u + v)"), death=(0.4, "v / 2")
):
    if "time" in options:
        model = sr.Model.from_formulas(["u", "v"], birth=birth, death=death, **options)
        model = model.replace(terms=[*(t for t in model.terms if t.name != "dispersal"), Flight()])
    else:
        moves = ["0.3 + v^2", "0.5 + u / 3"]
        model = sr.Model.from_formulas(
            ["u", "v"], birth=birth, death=death, mobility=moves, **options
        )
    rings = Rings(np.linspace(0, 1, 9) ** 0.8 * 3, disc=True, lethal=lethal)
    return Radial(lay_out(model, sr.Landscape.line(cells=1)), rings)


STATE = np.random.default_rng(1).uniform(0.2, 1, (2, 8))


@pytest.mark.parametrize("options", [{}, {"movement": "departure"}, {"time": "generations"}])
def test_the_jacobian_is_the_slope_of_the_change(options):
    model = radial(options, lethal=True)
    slopes = [
        (model.change(STATE + step, [0, 1]) - model.change(STATE - step, [0, 1])).ravel() / 2e-6
        for step in 1e-6 * np.eye(16).reshape(16, 2, 8)
    ]
    assert model.jacobian(STATE, [0, 1]) == pytest.approx(np.transpose(slopes), abs=1e-6)


@pytest.mark.parametrize("movement", ["fickian", "departure"])
def test_movement_loses_nobody(movement):
    model = radial({"movement": movement}, lethal=False, birth=(0, 0), death=(0, 0))
    change = model.change(STATE, [0, 1])
    assert np.abs(change).max() > 0.1
    assert change @ model.rings.areas == pytest.approx([0, 0], abs=1e-12)


def test_those_born_to_another_species_are_born_in_empty_rings_too():
    model = radial(
        {"time": "generations", "parameters": {"sigma": 1}},
        lethal=False,
        birth=(1, "u / 2 / v"),
        death=(1, 1),
    )
    state = np.array([np.full(8, 3.0), np.eye(8)[-1] * 1e-9])
    assert model.next_generation(state)[1] == pytest.approx(1.5)

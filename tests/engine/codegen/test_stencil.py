"""The stencil knows a kind of movement only by its conductivity and motility."""

from dataclasses import replace

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.codegen.stencil import stencil_of
from spatialri.engine.control import Batch, Control
from spatialri.engine.steppers.rosenbrock import Rosenbrock
from spatialri.model.transport import Transport
from spatialri.space.layout import lay_out


class Stratonovich(Transport):
    """flux = -c grad(c n), half way between Fickian and departure movement."""

    conductivity = motility = property(lambda self: self.coefficient)


@pytest.mark.slow
def test_a_new_transport_reaches_its_steady_profile_between_dirichlet_edges_at_second_order():
    def error(cells):
        model = sr.Model.from_formulas(["n"], birth=0, death=0, mobility="1 + x")
        space = sr.Landscape.line(1, cells, boundary={"left": {"fixed": 1}, "right": "absorbing"})
        system, x = lay_out(model, space), space.centres(0)
        (own,) = system.compartments
        own = replace(own, transport=Stratonovich(own.transport.coefficient))
        system = replace(system, compartments=(own,))
        batch = Batch.starting_from(np.ones((1, 1, 1, cells)), 0.0)
        stepper = Rosenbrock(system, Control.for_run(system, 10.0, 1e-8, 0.0))
        list(stepper.advance(batch, 0.0, 10.0, None))
        # The flux is the same everywhere, so (1 + x) n falls linearly in log(1 + x).
        return np.abs(batch.state.ravel() - (1 - np.log2(1 + x)) / (1 + x)).max()

    assert error(40) < 1e-3
    assert 3.5 < error(20) / error(40) < 4.5


def test_systems_that_differ_only_in_values_share_one_stencil():
    models = (sr.catalogue.get("dieckmann-allee", m=m) for m in (0.1, 0.2))
    one, other = (stencil_of(lay_out(model, sr.Landscape.line(1, 5)))[0] for model in models)
    assert one is other

"""What must hold on any landscape and from any start."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialri as sr
from tests.engine.reference import general_model, last

# Grids here are tiny on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The front at .* is too narrow")
movements = st.sampled_from(["fickian", "departure"])
# With `calm` at zero, mobility vanishes where there are no heterospecifics.
calms = st.sampled_from([0.0, 1.0])
few = settings(max_examples=15)


@st.composite
def worlds(draw):
    """A closed landscape, perhaps ragged, and a start with empty and nearly empty cells."""
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    cells = tuple(generator.integers(2, 14, draw(st.integers(1, 2))))
    habitat = None
    if draw(st.booleans()):
        habitat = generator.random(cells[::-1]) > 0.3
        habitat.flat[:2] = True, False
    boundary = draw(st.sampled_from(["reflecting", "periodic"]))
    space = sr.Landscape((1, 0.7)[: len(cells)], cells, boundary, habitat)
    start = generator.random((2, *space.shape))
    return space, start * generator.choice([0, 1e-310, 1e-12, 1, 1], start.shape)


def run(model, space, start):
    return sr.simulate(model, space, start, until=3, frames=4, tolerance=1e-4)


@pytest.mark.slow
@few
@given(worlds(), movements, calms)
def test_movement_conserves_individuals_in_each_piece_of_habitat(world, movement, calm):
    space, start = world
    density = run(general_model(movement, r=0, m=0.1, calm=calm), space, start).density.to_numpy()
    regions = space.regions.reshape(space.shape)
    for region in range(1, regions.max() + 1):
        totals = density[:, :, regions == region].sum(axis=2)
        np.testing.assert_allclose(totals, totals[[0] * 4], rtol=1e-12, atol=1e-120)


@pytest.mark.slow
@few
@given(worlds(), movements, calms, st.sampled_from([1, 100]))
def test_densities_are_finite_and_never_negative(world, movement, calm, r):
    space, start = world
    density = run(general_model(movement, r=r, calm=calm), space, start).density.to_numpy()
    inside = space.mask.reshape(space.shape)
    assert np.isfinite(density[:, :, inside]).all()
    assert density[:, :, inside].min() >= 0
    assert np.isnan(density[:, :, ~inside]).all()


@few
@given(worlds(), movements, st.sampled_from([[0], [1], [0, 1]]))
def test_an_absent_species_stays_absent(world, movement, absent):
    space, start = world
    start[absent] = 0
    result = run(general_model(movement), space, start)
    assert np.nanmax(np.abs(result.density[:, absent])) == 0
    assert result.outcome in ("exclusion", "extinction")


@pytest.mark.slow
@few
@given(worlds(), movements)
def test_swapping_the_species_swaps_the_result(world, movement):
    space, start = world
    model = general_model(movement)
    swapped = model.with_parameters(
        {name: v[::-1] for name, v in model.parameters.items() if isinstance(v, list)}
    )
    expected = last(run(model, space, start))[::-1]
    np.testing.assert_allclose(last(run(swapped, space, start[::-1])), expected, rtol=0, atol=1e-11)


@pytest.mark.slow
@few
@given(worlds(), movements, st.integers(1, 2))
def test_mirroring_space_mirrors_the_result(world, movement, axis):
    space, start = world
    axis, model = -min(axis, space.dimensions), general_model(movement, slope=0)
    habitat = None if space.habitat is None else np.flip(space.habitat, axis)
    mirrored = run(model, space.replace(habitat=habitat), np.flip(start, axis))
    expected = np.flip(last(run(model, space, start)), axis)
    np.testing.assert_allclose(last(mirrored), expected, rtol=0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("space", [sr.Landscape.line(1, 40), sr.Landscape.rectangle(1, (20, 3))])
@pytest.mark.parametrize(
    ("death", "left", "lost_at"),
    [("1/(1e-9 + u)", lambda t: 1 - t, 1), ("1/sqrt(u)", lambda t: (1 - t / 2) ** 2, 1.998)],
)
def test_a_death_rate_that_is_steep_at_zero_empties_the_world_on_time(space, death, left, lost_at):
    model = sr.Model.from_formulas(["u"], birth=0, death=death, mobility=1e-3)
    result = sr.simulate(model, space, "x < 0.5", until=3, frames=7)
    assert float(result.density.min()) == 0
    assert float(result.peak_density[1, 0]) == pytest.approx(left(0.5), abs=2e-5)
    assert float(result.extinction_time[0]) == pytest.approx(lost_at, abs=1e-3)
    assert result.outcome == "extinction"

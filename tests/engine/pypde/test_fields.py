"""py-pde's grids, fields and storages, in and out."""

import numpy as np
import pde
import pytest

import spatialri as sr

GRID = pde.CartesianGrid([[-0.3, 1.1], [2, 5]], [7, 4], periodic=[False, True])
MODEL = sr.Model([sr.terms.Resources(count=1), sr.terms.Mobility(m=0.02)], species=["u", "v"])
PATCHY = sr.Landscape.from_grid(GRID, habitat="x + y > 2.5")


def simulate(*scenario, **run):
    return sr.simulate(MODEL, *scenario, until=0.5, frames=3, engine="py-pde", **run)


def test_fields_go_in_and_come_out_on_the_same_grid():
    x, y = np.moveaxis(GRID.cell_coords, -1, 0)
    data = [x + 1, y / 5, (x + 1) * y]
    run = simulate(GRID, pde.FieldCollection([pde.ScalarField(GRID, values) for values in data]))
    np.testing.assert_allclose(run.resource_1[0], ((run.x + 1) * run.y).transpose("y", "x"))

    first, last = sr.pypde.to_fields(run, time=0), sr.pypde.to_fields(run)
    assert first.grid == GRID
    assert list(first.labels) == ["u", "v", "resource_1"]
    np.testing.assert_array_equal(first.data, data)
    np.testing.assert_array_equal(last["v"].data, run.density.sel(species="v")[-1].T)


def test_initial_fields_are_where_a_run_with_that_seed_starts():
    fields = sr.pypde.initial_fields(MODEL, PATCHY, sr.initial.random(), seed=4)
    run = simulate(PATCHY, sr.initial.random(), seed=4, replicates=2)
    np.testing.assert_array_equal(sr.pypde.to_fields(run, 0).data, fields.data)
    np.testing.assert_array_equal(fields["u"].data > 0, PATCHY.mask.T)
    np.testing.assert_array_equal(
        sr.pypde.to_fields(run, 0.25, replicate=1)["u"].data, run.density[1, 1, 0].fillna(0).T
    )


@pytest.mark.slow
def test_a_storage_becomes_a_dataset_like_a_run():
    fields = sr.pypde.initial_fields(MODEL, PATCHY, ["1 + x", "y / 5"])
    storage = pde.MemoryStorage()
    MODEL.to_pde(PATCHY).solve(
        fields, 0.5, tracker=storage.tracker(0.25), solver="spatialri", tolerance=1e-6
    )
    stored, run = sr.pypde.from_storage(storage, MODEL, PATCHY), simulate(PATCHY, fields)
    for name in ("density", "resource_1", "time", "x", "y"):
        assert stored[name].dims == run[name].dims
        np.testing.assert_allclose(stored[name], run[name], rtol=0, atol=2e-5)
    assert list(sr.pypde.from_storage(storage).species) == ["u", "v", "resource_1"]


def test_a_well_mixed_run_is_one_cell():
    fields = sr.pypde.to_fields(simulate(None, [0.2, 0.3]), 0)
    assert fields.data[:2].tolist() == [[0.2], [0.3]]


def test_bad_input_is_refused():
    run = simulate(None, [0.2, 0.3])
    with pytest.raises(sr.InputError, match="time"):
        sr.pypde.to_fields(run, time=2)
    with pytest.raises(sr.InputError, match="replicate"):
        sr.pypde.to_fields(run, replicate=1)
    with pytest.raises(sr.InputError, match="needs a run"):
        sr.pypde.to_fields(run.density)
    with pytest.raises(sr.InputError, match="empty"):
        sr.pypde.from_storage(pde.MemoryStorage())
    with pytest.raises(sr.InputError, match="CartesianGrid"):
        sr.pypde.initial_fields(MODEL, pde.PolarSymGrid(1, 5))

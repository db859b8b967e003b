"""Starts from maps, occurrence points and earlier results."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatialri as sr
from tests.io.scenario.helpers import MODEL, grid, load, start

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

SPACE = '[space]\nhabitat = "cover.asc"\n[initial]\n'
U, V, NOBODY = [[1, 2, 3, 0], [4, 5, 6, 7]], [[0, 0, 1, 0], [1, 0, 0, 0]], [[0] * 4] * 2
POINTS = "species;x;y;count\nU;101;219;2\nu;102;218;3\nv;139;201;1\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('kind = "file"\nfile = ["u.asc", "v.asc"]', [U, V]),
        ('Kind = "File"\nPath = ["u.asc", 0]', [U, NOBODY]),
        ('density = ["u.asc", "v.asc"]', [U, V]),
        ('file = "u.asc"\ndensity = [1, 0]', [U, NOBODY]),
        ('file = "named.tif"', [U, V]),
        ('file = "bare.tif"', [V, U]),
        ('file = [{file = "bare.tif", band = 2}, "0*x"]', [U, NOBODY]),
        ('file = "cells.csv"', [U, V]),
    ],
)
def test_densities_from_maps(keys, expected):
    u, v = (sr.maps.read_raster(grid(*each)) for each in (("u.asc", U), ("v.asc", V)))
    sr.maps.write_geotiff({"V": v, "U": u}, "named.tif")
    sr.maps.write_geotiff({"one": v, "two": u}, "bare.tif")
    rows = (f"{105 + 10 * c},{215 - 10 * r},{U[r][c]},{V[r][c]}\n" for r, c in np.ndindex(2, 4))
    Path("cells.csv").write_text("x,y,u,v\n" + "".join(rows))
    assert start(load(SPACE + keys)).tolist() == expected


def test_a_map_on_another_grid_keeps_its_individuals():
    grid("fine.asc", [[0] * 8, [0] * 8, [0, 8, 4, 0, 0, 0, 0, 0], [0] * 8], cell=5)
    assert start(load(SPACE + 'file = ["fine.asc", 0]'))[0, 1].tolist() == [2, 1, 0, 0]


def test_habitat_without_data_starts_empty_and_says_so():
    grid("part.asc", [[1, -9]])
    with pytest.warns(sr.SpatialriWarning, match="no data for 6 of the 7 cells"):
        assert start(load(SPACE + 'file = "part.asc"')).sum() == 2
    assert start(load(SPACE + 'file = {path = "part.asc", fill = 2}'))[0].sum() == 13


def test_without_space_a_map_gives_its_mean():
    grid("u.asc", [[1, 2, -9]])
    assert start(load(SPACE + 'file = ["u.asc", 4]', space="none")).ravel().tolist() == [1.5, 4]


def test_presence_fills_the_cell_to_the_species_level():
    Path("seen.csv").write_text(POINTS)
    with pytest.warns(sr.SpatialriWarning, match="only presence was used"):
        state = start(load(SPACE + 'file = "seen.csv"', lam=[11, 21], b=0))
    assert state.tolist() == [[[10, 0, 0, 0], [0] * 4], [[0] * 4, [0, 0, 0, 20]]]


def test_records_of_species_that_fill_a_grid_are_still_points():
    rows = (f"{'uv'[r]},{105 + 10 * c},{215 - 10 * r},1990\n" for r, c in np.ndindex(2, 3))
    Path("atlas.csv").write_text("species,x,y,year\n" + "".join(rows))
    state = start(load(SPACE + 'file = "atlas.csv"\ndensity = 1'))
    assert state.tolist() == [[[1, 1, 1, 0], [0] * 4], [[0] * 4, [1, 1, 1, 0]]]


@pytest.mark.parametrize("more", ["", "radius = 14", "radius = 0.001"])
@pytest.mark.parametrize("individuals", [None, 50])
def test_counts_are_individuals(more, individuals):
    Path("seen.csv").write_text(POINTS)
    text = SPACE + f'file = "seen.csv"\nuse = "counts"\n{more}'
    totals = start(load(text, **{"noise.individuals": individuals})).sum(axis=(1, 2)) * 100
    np.testing.assert_allclose(totals * (individuals or 1), [5, 1])


def test_points_in_degrees_cover_true_discs_on_a_geographic_map():
    space = sr.Landscape.from_raster(np.ones((80, 80)), origin=(9, 59), spacing=0.025, crs="lonlat")
    seen = sr.initial.file([pd.DataFrame({"lon": [10.0], "lat": [60.0]}), 0], radius=30, density=1)
    state = start(sr.Scenario.of("schreiber", space, seen))[0, ::-1]
    assert space.total(state) == pytest.approx(math.pi * 30**2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("space", [None, sr.Landscape.line(8, 8), "cover.asc"])
def test_going_on_from_a_result_is_the_same_as_one_run(space):
    space = sr.Landscape.from_raster(space) if isinstance(space, str) else space
    job, first = ("schreiber", space), sr.initial.random()
    whole = sr.simulate(*job, first, until=4, frames=5, seed=1, out="out/result.nc")
    for half in (sr.initial.file("out", time=2), sr.initial.file(whole, time=2)):
        again = sr.simulate(*job, half, until=2)
        np.testing.assert_array_equal(again.density[-1], whole.density[-1])
    np.testing.assert_array_equal(sr.simulate(*job, whole, until=1).density[0], whole.density[-1])
    whole.close()


def test_a_result_brings_its_fields_and_matches_species_by_name():
    model = sr.catalogue.get("consumer-resource", species=["a", "b"])
    run = sr.simulate(model, None, [0.1, 0.3], until=1, frames=2).isel(time=-1)
    state = start(sr.Scenario.of(model.replace(species=["b", "a"]), sr.Landscape.line(1, 2), run))
    expected = [*run.density.values[::-1], run.resource_1, run.resource_2]
    np.testing.assert_array_equal(state[:, 0, 1], expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('kind = "file"', "needs the key file"),
        ('file = ["cover.asc"]', "1 entries, but there are 2 species"),
        ('file = "cover.asc"\ntime = 3', "a map, to which time does not apply"),
        ('file = "cover.asc"\nradius = 3', "radius applies to a table of points"),
        ('file = "below.asc"', "initial density of u must be zero or positive"),
        ('file = "far.asc"', "no data in common"),
        ('file = "nameless.csv"', "no column of species"),
        ('file = "others.csv"', r"no point for 'v'. Its species are \['u', 'w'\]"),
        ('file = "others.csv"\nuse = "count"', "mean 'counts'"),
    ],
)
@pytest.mark.filterwarnings("ignore:The points of")
def test_mistakes_are_named(keys, message):
    grid("below.asc", [[-1] * 4] * 2)
    grid("far.asc", left=5000)
    Path("nameless.csv").write_text("x,y\n101,201\n")
    Path("others.csv").write_text("x,y,species\n101,201,u\n111,201,w\n")
    with pytest.raises(sr.InputError, match=message):
        start(load(SPACE + keys, MODEL))

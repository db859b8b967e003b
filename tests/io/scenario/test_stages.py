"""Life cycles in files: starts from maps, points and results, changes, and round trips."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario, starting_state
from spatialri.io.maps import read_stack
from spatialri.io.scenario.writing import identity
from spatialri.terms import Juveniles, Sexes, SterileMales
from tests.io.scenario.helpers import grid
from tests.runs.life_cycles import BANK, INSECTS, LARVAE, PLANTS, plants_alone

pytestmark = pytest.mark.usefixtures("folder_with_a_map")
PLANE = sr.Landscape.rectangle((4, 2), (4, 2))
MAP = np.array([[1.0, 2, 3, 4], [5, 6, 7, 8]])
ALONE = plants_alone(0.4)


def first(scenario):
    """The start as (species, stage, row, column), which must survive being stored."""
    system = lay_out_scenario(scenario)
    state = starting_state(scenario, system)[0]
    again = sr.Scenario.load(scenario.tables())
    assert identity(again) == identity(scenario)
    return system.census.by_stage(state)


def started(model, **initial):
    changes = {f"initial.{key}": value for key, value in initial.items()}
    return sr.Scenario.load(sr.Scenario.of(model, PLANE, until=1), changes)


@pytest.fixture
def earlier():
    """A result in earlier.nc. Its first frame has MAP as seeds, and 10 and 20 plants."""
    start = sr.initial.uniform(stages={"seed": [MAP, 2 * MAP], "adult": [10, 20]})
    with sr.simulate(BANK, PLANE, start, until=2, out="earlier.nc") as run:
        return run.load()


def test_a_start_from_a_result_keeps_its_stages(earlier):
    later = sr.simulate(BANK, PLANE, sr.initial.file("earlier.nc", time=1), until=1)
    Path("earlier.nc").unlink()
    for run in (later, sr.simulate(sr.Scenario.load(later))):
        np.testing.assert_array_equal(run.stage_density, earlier.stage_density[1:])
    doubled = first(sr.Scenario.of(BANK, PLANE, sr.initial.file(earlier, density=2)))
    np.testing.assert_array_equal(doubled, 2 * earlier.stage_density[-1])
    mixed = first(sr.Scenario.of(BANK, None, sr.initial.file(earlier, time=0)))
    np.testing.assert_allclose(mixed[..., 0, 0], [[4.5, 10], [9, 20]])
    swapped = first(sr.Scenario.of(BANK, PLANE, earlier.isel(species=[1, 0], stage=[1, 0])))
    np.testing.assert_array_equal(swapped, earlier.stage_density[-1])


def test_sexes_and_sterile_males_may_be_added_or_left_out(earlier):
    sexed = BANK + Sexes(female_share=0.25) + SterileMales()
    start = first(started(sexed, file="earlier.nc", time=0))
    np.testing.assert_allclose(start[0, :, 0, 0], [1, 2.5, 7.5, 0])
    run = sr.simulate(BANK, PLANE, until=1).isel(time=[0])
    stages = {"stage": ("stage", list(sexed.stages), sexed.census.coordinates["stage"][2])}
    run = run.drop_dims("stage").assign_coords(stages)
    run["stage_density"] = (("time", "species", "stage", "y", "x"), np.ones((1, 2, 4, 2, 4)))
    run["density"] = 0 * run["density"] + 3
    with pytest.warns(sr.SpatialriWarning, match="'sterile' .* was left out"):
        assert first(sr.Scenario.of(BANK, PLANE, run))[0, :, 0, 0].tolist() == [1, 2]
    halved = sr.initial.file(run, stages={"adult": 0.5})
    assert first(sr.Scenario.of(sexed, PLANE, halved))[0, :, 0, 0].tolist() == [0, 0.5, 0.5, 0]


def test_a_result_with_other_stages_is_never_taken_quietly(earlier):
    with pytest.warns(sr.SpatialriWarning, match=r"\['juvenile'\] start empty"):
        start = first(started(BANK + Juveniles(), file="earlier.nc", time=0))
    assert start[0, :, 0, 0].tolist() == [1, 0, 10]
    with pytest.warns(sr.SpatialriWarning, match="the sum of those"):
        start = first(started(PLANTS, file="earlier.nc", time=0))
    np.testing.assert_array_equal(start[0, 0], MAP + 10)
    chosen = first(started(PLANTS, file={"file": "earlier.nc", "stage": "seed"}, time=0))
    np.testing.assert_array_equal(chosen[1, 0], 2 * MAP)

    with pytest.raises(sr.InputError, match=r"\[initial.stages\]"):
        first(started(INSECTS, file="earlier.nc"))
    stages = {"larva": {"file": "earlier.nc", "stage": "seed"}, "adult": "earlier.nc"}
    renamed = first(sr.Scenario.of(INSECTS, PLANE, sr.initial.file(stages=stages, time=0)))
    np.testing.assert_array_equal(renamed, earlier.stage_density[0])

    plain = sr.simulate(PLANTS, PLANE, [MAP, 0], until=1)
    with pytest.warns(sr.SpatialriWarning, match="no stages in the earlier result"):
        shared = first(sr.Scenario.of(BANK, PLANE, sr.initial.file(plain, time=0)))
    np.testing.assert_allclose(shared[0], [0.6 * MAP, 0.4 * MAP])


@pytest.mark.parametrize(
    "cut",
    [
        lambda run: run.sel(stage="adult"),
        lambda run: run.sel(stage=["adult"]),
        lambda run: run.drop_vars("stage"),
        lambda run: run.assign_coords(stage=["a", "b"]),
        lambda run: run.assign(density=2 * run.density),
        lambda run: run.assign_coords(stage=run.stage.assign_attrs(groups="[")),
    ],
)
def test_a_result_that_is_cut_down_or_changed_is_refused(earlier, cut):
    with pytest.raises(sr.InputError, match="cut down"):
        sr.initial.file(cut(earlier))


def test_maps_start_a_species_or_one_of_its_stages():
    grid("a.asc", MAP[::-1], left=0, bottom=0, cell=1)
    np.testing.assert_allclose(first(started(BANK, density="a.asc"))[1], [0.6 * MAP, 0.4 * MAP])
    scaled = first(started(BANK, file="a.asc", stages={"seed": [1, 3]}))
    np.testing.assert_array_equal(scaled[1], [3 * MAP, 0 * MAP])
    scenario = started(BANK, stages={"seed": ["a.asc", 0], "adult": "lam / 50"})
    np.testing.assert_array_equal(first(scenario)[:, :, 1, 0], [[5, 2], [0, 2]])

    run = sr.simulate(scenario)
    Path("a.asc").unlink()
    np.testing.assert_array_equal(first(sr.Scenario.load(run)), run.stage_density[0])
    for key, value, wanted in (("stages.seed", 7, [7, 2]), ("density", 10, [6, 4])):
        changed = sr.Scenario.load(run, {f"initial.{key}": value})
        np.testing.assert_allclose(first(changed)[0, :, 0, 0], wanted)


def test_points_start_a_species_or_one_of_its_stages():
    Path("seen.csv").write_text("x,y,species,count\n0.5,0.5,1,10\n3.5,1.5,2,20\n")
    seeds = {"seed": "seen.csv"}
    for initial, wanted in (
        ({"file": "seen.csv", "use": "presence"}, ALONE),
        ({"file": "seen.csv", "use": "counts"}, [6, 4]),
        ({"file": "seen.csv", "use": "presence", "stages": {"adult": 3}}, [0, 3]),
        ({"stages": seeds, "use": "presence"}, [ALONE[0], 0]),
        ({"stages": seeds, "use": "counts"}, [10, 0]),
    ):
        changes = {"initial": initial}
        start = first(sr.Scenario.load(sr.Scenario.of(BANK, PLANE), changes))
        np.testing.assert_allclose([start[0, :, 0, 0], start[0].sum(axis=(1, 2))], [wanted] * 2)


def test_files_that_could_be_misread_are_refused():
    rows = (f"{x + 0.5},{y + 0.5},{MAP[y, x]},1" for y in range(2) for x in range(4))
    Path("both.csv").write_text("\n".join(["x,y,seed,adult", *rows]))
    for initial, words in (
        ({"file": "both.csv"}, "which are stages"),
        ({"stages": {"adult": "both.csv"}}, "which are stages"),
        ({"file": {"file": "cover.asc", "stage": "seed"}}, "has no stages"),
        ({"kind": "contact", "stages": {"seed": "cover.asc"}}, "cannot take its stages"),
        ({"file": "cover.asc", "stages": {"seed": "cover.asc"}}, "are factors"),
        ({"stages": {"u": {"seed": 1}}}, "one per species"),
        ({"kind": "file", "stages": {"seed": 1}}, "needs the key file"),
    ):
        with pytest.raises(sr.InputError, match=words):
            first(started(BANK, **initial))
    one = first(started(BANK, stages={"seed": {"file": "both.csv", "band": "seed"}}))
    np.testing.assert_array_equal(one[:, 0], [MAP, MAP])


def test_one_stage_is_written_as_a_geotiff(earlier):
    pytest.importorskip("rasterio")
    rasters, _ = read_stack(sr.maps.to_geotiff(earlier, "seeds.tif", time=0, stage="seed"))
    np.testing.assert_array_equal([each.values for each in rasters], [MAP, 2 * MAP])


def test_changes_to_stages_and_their_start():
    def changed(changes):
        return sr.Scenario.load(tomllib.loads(LARVAE), changes)

    assert first(changed({"initial.stages.larva": 3}))[0, :, 0, 0].tolist() == [3, 20]
    np.testing.assert_allclose(first(changed({"initial.density": 32.9}))[0, :, 0, 0], [9.4, 23.5])
    faster = changed({"model.stages.Larva.becomes.adult": 1, "initial": "none"})
    # Adults are 1 / 0.2 per larva, and so 4 * 5 = 0.1 + 1 + larvae.
    np.testing.assert_allclose(first(faster)[0, :, 0, 0], [18.9, 94.5])


def test_a_result_gives_its_life_cycle_again():
    stages = {
        "young": {"becomes": {"old": [MAP / 10, 0.5]}, "death": "0.1 * u.young / (1 + u.young)"},
        "old": {"offspring": {"young": "r"}},
    }
    options = {"stages": stages, "parameters": {"r": 2 + MAP, "sigma": 0}, "time": "generations"}
    model = sr.Model.from_formulas(["u", "v"], **options) + sr.terms.BevertonHolt(stage="young")
    start = sr.initial.uniform(stages={"old": [MAP, 1]})
    with sr.simulate(model, PLANE, start, until=3, out="typed.nc") as run:
        again = sr.simulate(sr.Scenario.load("typed.nc"))
        np.testing.assert_array_equal(again.stage_density, run.stage_density)
        assert identity(sr.Scenario.load(again)) == identity(sr.Scenario.load(run))

"""Hybrids and traits in files: starts, exported maps, changes and round trips."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario, starting_state
from spatialri.io.maps import read_stack
from spatialri.io.scenario.reading import parse_changes
from spatialri.io.scenario.writing import identity
from spatialri.runs import dataset
from spatialri.space.trait_means import trait_means
from spatialri.terms import Juveniles, Trait
from tests.io.scenario.helpers import grid
from tests.model.genetic import rescue, sisters

pytestmark = pytest.mark.usefixtures("folder_with_a_map")
PLANE = sr.Landscape.rectangle((4, 2), (4, 2))
MAP = np.array([[0.0, 2, 3, 4], [5, 6, 7, 8]])
PLAIN, CROSSING, EVOLVING = sr.catalogue.get("dieckmann-neutral"), sisters(), rescue()
STAGED = CROSSING + Juveniles()
GENOTYPES = np.array([MAP, 2 * MAP[::-1], MAP + 1])
MEANS = np.array([np.where(MAP > 0, -MAP, np.nan), 100 + MAP])


def first(model, initial=None, space=PLANE):
    """The start, which must survive being stored: (genotype, [stage,] y, x), and any z."""
    scenario = model if isinstance(model, sr.Scenario) else sr.Scenario.of(model, space, initial)
    again = sr.Scenario.load(dataset.fixed_part(scenario))
    assert identity(again) == identity(scenario)
    system = lay_out_scenario(again)
    state = starting_state(again, system)[0]
    genotypes = system.census.by_genotype(state)
    genotypes = genotypes if system.census.stages else genotypes[:, 0]
    return (genotypes, trait_means(system, state, "z")) if system.carriers else genotypes


def changed(model, *texts):
    scenario = model if isinstance(model, sr.Scenario) else sr.Scenario.of(model, PLANE)
    return sr.Scenario.load(scenario, parse_changes(texts))


def saved(model, **start):
    """The first frame of a run."""
    return sr.simulate(model, PLANE, sr.initial.uniform(**start), until=0.1, frames=2).isel(time=0)


@pytest.fixture(scope="module")
def crossed():
    return saved(CROSSING, density=list(GENOTYPES[::2]), hybrids=GENOTYPES[1])


@pytest.fixture(scope="module")
def evolved():
    start = sr.initial.uniform([MAP, 1], traits={"z": list(MEANS)})
    model = rescue(variance=0)
    return sr.simulate(model, PLANE, start, until=1e-3, frames=2).isel(time=0)


@pytest.mark.slow
def test_a_start_keeps_the_genotypes(crossed):
    crossed.to_netcdf("frame.nc")
    shuffled = crossed.genotype_density.isel(genotype=[2, 0, 1]).T
    for source in (crossed, "frame.nc", shuffled, crossed.isel(species=[1, 0])):
        np.testing.assert_array_equal(first(CROSSING, source), GENOTYPES)
    scaled = first(CROSSING, sr.initial.file(crossed, density=[1, 3]))
    np.testing.assert_array_equal(scaled, GENOTYPES * [[[1]], [[2]], [[3]]])
    np.testing.assert_allclose(first(CROSSING, crossed, None).ravel(), GENOTYPES.mean(axis=(1, 2)))
    assert not first(CROSSING, sr.initial.file(crossed, hybrids=0))[1].any()
    swapped = sr.initial.file([0, "frame.nc"], hybrids="frame.nc")
    np.testing.assert_array_equal(first(CROSSING, swapped)[1:], GENOTYPES[1:])


@pytest.mark.slow
def test_a_start_keeps_the_stages_of_the_genotypes():
    stages, hybrids = {"juvenile": [1, 2], "adult": [MAP, 3]}, {"juvenile": 2 * MAP, "adult": 4}
    frame = saved(STAGED, stages=stages, hybrids=hybrids)
    for source in (frame, frame.genotype_stage_density):
        np.testing.assert_array_equal(first(STAGED, source), frame.genotype_stage_density)
    assert first(STAGED, frame)[:, :, 0, 1].tolist() == [[1, 2], [4, 4], [2, 3]]
    with pytest.warns(sr.SpatialriWarning, match="count half"):
        np.testing.assert_array_equal(first(PLAIN + Juveniles(), frame), frame.stage_density)
    with pytest.warns(sr.SpatialriWarning, match="the sum of those"):
        np.testing.assert_array_equal(first(CROSSING, frame), frame.genotype_density)


@pytest.mark.slow
def test_hybrids_are_never_lost_quietly(crossed):
    ancestry = GENOTYPES[::2] + GENOTYPES[1] / 2
    for model, source, words in [
        (PLAIN, crossed, "count half"),
        (PLAIN, crossed.genotype_density, "count half"),
        (CROSSING, crossed.drop_vars("genotype_density"), "all start pure"),
        (CROSSING, crossed.density, "all are pure"),
    ]:
        with pytest.warns(sr.SpatialriWarning, match=words):
            np.testing.assert_array_equal(first(model, source)[[0, -1]], ancestry)
    with pytest.warns(sr.SpatialriWarning, match="hybrids of the earlier result were left out"):
        first(CROSSING, sr.initial.file([crossed, 0]))
    for cut in (crossed.isel(genotype=[0, 1]), crossed.assign(density=2 * crossed.density)):
        with pytest.raises(sr.InputError, match="genotypes do not add up"):
            first(CROSSING, cut)


@pytest.mark.slow
def test_a_start_keeps_the_mean_traits(evolved):
    by_name = sr.initial.uniform([MAP, 1], traits={"z": evolved.z.isel(species=[1, 0])})
    from_result = sr.initial.file([MAP, 1], traits={"z": evolved})
    for source in (evolved, sr.initial.file(evolved, density=3), by_name, from_result):
        np.testing.assert_allclose(first(rescue(start=7), source)[1], MEANS, rtol=1e-14)
    halves = first(EVOLVING, evolved, sr.Landscape.rectangle((4, 2), (2, 1)))[1]
    np.testing.assert_allclose(halves[0, 0], [-65 / 13, -138 / 22])  # Sums of n z, over those of n.
    np.testing.assert_allclose(first(EVOLVING, evolved, None)[1].ravel(), [-203 / 35, 104.375])
    np.testing.assert_allclose(
        first(EVOLVING, sr.initial.file([1, evolved]))[1][:, 0, 1], [0.1, 102]
    )
    np.testing.assert_allclose(first(EVOLVING, sr.initial.file(evolved, traits={"z": 2}))[1][1], 2)
    for model, source, words in [
        (PLAIN, evolved, "were left out"),
        (EVOLVING, evolved.drop_vars("z"), "each has its start"),
        (EVOLVING, evolved.density, "densities alone"),
    ]:
        with pytest.warns(sr.SpatialriWarning, match=words):
            first(model, source)


@pytest.mark.slow
def test_an_exported_map_starts_the_same_state(crossed, evolved):
    pytest.importorskip("rasterio")
    names = read_stack(sr.maps.to_geotiff(crossed, "crossed.tif"))[1]
    assert list(names)[2:] == ["species 1 (pure)", "hybrid", "species 2 (pure)"]
    np.testing.assert_array_equal(first(CROSSING, "crossed.tif"), GENOTYPES)
    bands, names = read_stack(sr.maps.to_geotiff(evolved, "evolved.tif"))
    np.testing.assert_allclose(bands[names.index("z of species 1")].values, MEANS[0])
    np.testing.assert_allclose(first(EVOLVING, "evolved.tif")[1], MEANS)


def test_hybrids_from_numbers_maps_and_points():
    grid("map.asc", MAP[::-1].tolist(), 0, 0, 1)
    np.testing.assert_array_equal(
        first(changed(CROSSING, "initial.hybrids=y"))[1, :, 0], [0.5, 1.5]
    )
    mapped = changed(CROSSING, "initial.density=[1, 2]", "initial.hybrids=map.asc")
    np.testing.assert_array_equal(first(mapped), [1 + 0 * MAP, MAP, 2 + 0 * MAP])
    assert first(changed(mapped, "initial.hybrids=3"))[:, 0, 0].tolist() == [1, 3, 2]
    staged = changed(STAGED, "initial.kind=uniform", "initial.hybrids.adult=map.asc")
    np.testing.assert_array_equal(first(staged)[1], [0 * MAP, MAP])

    rows = ["x,y,species,count", "0.5,0.5,1,3", "1.5,0.5,Hybrid,2", "2.5,0.5,2,4"]
    Path("seen.csv").write_text("\n".join(rows))
    counted = first(changed(CROSSING, "initial.file=seen.csv", "initial.use=counts"))
    np.testing.assert_array_equal(counted[:, 0, :3], np.diag([3, 2, 4]))
    texts = ["initial.density=0", "initial.hybrids=seen.csv", "initial.use=counts"]
    assert first(changed(CROSSING, "initial.kind=file", *texts)).sum() == 2
    with pytest.raises(sr.InputError, match="cannot take its hybrids from files"):
        changed(CROSSING, "initial.hybrids=map.asc")
    with pytest.raises(sr.InputError, match="none without the term hybridisation"):
        first(changed(PLAIN, "initial.kind=uniform", "initial.hybrids=map.asc"))


def test_traits_from_formulas_and_maps():
    grid("z.asc", [[-1, -2, -3, -4], [-9, 2, 3, 4]], 0, 0, 1)
    given = changed(EVOLVING, "initial.traits.z=[x, -5]")
    for texts in ([], ["initial.kind=random"], ["initial.density=1"]):
        np.testing.assert_allclose(first(changed(given, *texts))[1][:, 0, 1], [1.5, -5])
    mapped = changed(given, "initial.density=1", "initial.traits.z=[z.asc, 7]")
    with pytest.warns(sr.SpatialriWarning, match="no data for 1 of the cells"):
        np.testing.assert_allclose(first(mapped)[1][:, 0], [[0.1, 2, 3, 4], [7] * 4])
    filled = changed(mapped, 'initial.traits.z={file = "z.asc", fill = -6}')
    np.testing.assert_allclose(first(filled)[1][1, :, 0], [-6, -1])
    with pytest.warns(sr.SpatialriWarning, match="initial.traits still holds"):
        changed(given, "initial.file=cover.asc")


def test_each_key_of_a_trait_and_its_maps_survive_storing():
    layered = PLANE.replace(layers={"soil": MAP})
    event = {"time": 1, "add": 1, "traits": {"z": [MAP, 2]}}
    scenario = sr.Scenario.of(rescue(variance=MAP, start=["soil", MAP]), layered, 1, events=event)
    np.testing.assert_allclose(first(scenario)[1], [MAP, MAP])
    for key in ("variance", "z.variance", "model.traits.z.variance"):
        assert changed(scenario, f"{key}=2").model.parameters["variance"] == 2
    assert changed(EVOLVING, "variance_1=2").model.parameters["variance"] == [2, 0.5]
    for key in ("events.1.traits.z", "events.traits.z"):
        assert changed(scenario, f"{key}=3").events[0].traits == {"z": 3}
    listed = sr.Model(EVOLVING.terms)
    assert first(listed)[1][0, 0, 0] == pytest.approx(0.1)
    assert changed(sr.Model(CROSSING.terms), "assortment=1").model.parameters["assortment"] == 1


def test_a_typed_in_parameter_may_share_its_name_with_a_traits():
    parameters = {"variance": 2, "start": 3, "m": 1}
    model = sr.Model.from_formulas(
        ["u"], birth=1, death="u + z^2/variance", parameters=parameters, traits={"z": {"start": -1}}
    )
    densities, means = first(model, ["start"])
    assert (densities == 3).all() and (means == -1).all()
    values = changed(model, "formulas.variance=5", "z.variance=6", "initial.density=start")
    assert [values.model.parameters[f"{t}.variance"] for t in ("formulas", "z")] == [5, 6]
    with pytest.raises(sr.InputError, match=r"Write formulas\.variance or z\.variance"):
        changed(model, "variance=1", "initial.density=start")


@pytest.mark.parametrize("name", ["array", "file"])
def test_a_trait_may_be_called_as_a_stored_key_is(name):
    model = (PLAIN + Trait(name)).with_parameters(b=f"1 + {name}^2")
    scenario = sr.Scenario.of(model, PLANE, sr.initial.uniform(traits={name: MAP}))
    assert identity(sr.Scenario.load(dataset.fixed_part(scenario))) == identity(scenario)


class Costly(Trait):
    def death(self, focal):
        return focal.variance


def test_a_users_kind_of_trait_is_stored_as_theirs():
    model = sr.Model([*EVOLVING.terms[:-1], Costly("z")])
    assert type(changed(model, "variance=1").model.terms[-1]) is Costly


def test_the_templates_trait_can_be_switched_on():
    from spatialri.io.scenario.template import template

    text = template("kishi-nakazawa")
    for line in ("[model.traits.z]", "variance = 0.1", "start = 0  " + " " * 16 + "# its"):
        text = text.replace(f"# {line}", line)
    assert sr.Scenario.load(tomllib.loads(text), {"b": "exp(-z^2)"}).model.traits == ("z",)

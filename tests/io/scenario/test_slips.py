"""Slips that a user of maps makes are pointed out."""

import pytest

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario
from tests.io.scenario.helpers import load

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

SPACE = "[space]\nhabitat = 'cover.asc'\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("where = 'park.tif'", r"Name the map under \[space.layers\]"),
        ("[[events]]\ntime = 1\nadd = 1\nwhere = 'park.tif'", r"under \[space.layers\]"),
        ("boundary = {North = 'absorbing'}", "'North' is called top"),
    ],
)
def test_the_way_is_shown(text, message):
    with pytest.raises(sr.InputError, match=message):
        lay_out_scenario(load(SPACE + text))


def test_a_layer_that_only_shares_a_parameters_name():
    text = SPACE + "layers = {sigma = 'habitat'}"
    load(text, sigma="sigma")
    with pytest.warns(sr.SpatialriWarning, match='parameter sigma = "sigma"'):
        load(text)


def test_times_that_are_calendar_years():
    text = SPACE + "layers.forest = {of = [1, 0], times = [%d, 2021]}"
    load(text % 0)
    with pytest.warns(sr.SpatialriWarning, match="never changes: its times begin at 2001"):
        load(text % 2001)

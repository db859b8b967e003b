"""Hemispheres in their own columns are read where that is plain, and otherwise change nothing."""

import pandas as pd
import pytest

from spatialri import SpatialriWarning
from spatialri.io.maps import read_points


def places(source, **options):
    found = read_points(source, **options)
    return list(zip(found.x, found.y, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "species,lon,EW,lat,NS\na,95.5,W,38.5,N\nb,96.5,E,30,S\n",
        "lon,,lat,\n95.5,W,38.5,N\n96.5,E,30,S\n",
        "lon,E,lat,N\n95.5,W,38.5,N\n96.5,E,30,S\n",
        "a,lat,b,lon\nn,38.5,w,95.5\ns,30,e,96.5\n",
        "lat,lon,aspect,N/S,East or West\n38.5,95.5,S,North,West\n30,96.5,N,South,East\n",
        "lon,hemisphere,lat,hemisphere\n95.5,W,38.5,N\n96.5,E,30,S\n",
        "GPSLatitudeRef,lon_dir,id,GPSLatitude,lon\nN,W\0\0,1,38.5,95°30'\nS,E,2,30,96.5\n",
        "lon,EW,lat,NS\n-95.5,W,38.5,N\n96.5,E,-30,S\n",
        "lon,lat,hemisphere\n-95.5,38.5,Northern\n96.5,30,Southern\n",
    ],
)
def test_plain_hemispheres_are_read(text, saved):
    assert places(saved(text)) == [(-95.5, 38.5), (96.5, -30)]


def test_in_a_data_frame_too():
    frame = pd.DataFrame({"lon": [95.5], "Unnamed: 1": ["W"], "lat": [30]})
    assert places(frame) == [(-95.5, 30)]


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat,aspect\n95,38,S\n96,30,S\n",
        "lon,wind_dir,lat,notes\n95,W,38,S\n96,E,30,N\n",
        "lon,lat,species\n95,38,S\n96,30,N\n",
        "lon,lat,site\n95,38,S\n96,30,S of the mill\n",
        "lon,lat,id,size\n95,38,1,S\n96,30,2,S\n",
        "lon,lat,NS\n95,38,4\n96,30,5\n",
        "lon,lat,checked\n95,38,N\n96,30,N\n",
    ],
)
def test_other_columns_do_not_matter(text, saved):
    assert places(saved(text)) == [(95, 38), (96, 30)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lon,lat,season\n-95,38,S\n96,30,S\n", "call it NS"),
        ("lon,EW,lat\n-95,E,38\n96,W,30\n", r"line 2\) have a coordinate that contradicts"),
        ("lon,EW,lat\n-95,W,38\n96E,W,30\n", r"line 3\) have a coordinate that contradicts"),
        ("lon,lat,NS\n-95,38,S\n96,30,Z\n", "neither N nor S"),
        ("lon,lat,NS,hemisphere\n-95,38,S,N\n96,30,S,N\n", "says otherwise"),
        ("x,y,NS\n-95,38,S\n96,30,S\n", "give crs"),
    ],
)
def test_doubt_is_told_and_changes_nothing(text, cause, saved):
    with pytest.warns(SpatialriWarning, match=f"was ignored.*{cause}"):
        assert places(saved(text)) == [(-95, 38), (96, 30)]


def test_a_gap_among_the_hemispheres_is_pointed_out(saved):
    with pytest.warns(SpatialriWarning, match=r"line 3\) have no hemisphere"):
        assert places(saved("lon,EW,lat\n95,W,38\n96,,30\n")) == [(-95, 38), (96, 30)]


def test_a_southern_northing_stays_positive(saved):
    assert places(saved("easting,northing,hemisphere\n500000,6000000,S\n")) == [(5e5, 6e6)]

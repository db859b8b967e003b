import numpy as np
import pandas as pd
import pytest

from spatialri import InputError, SpatialriWarning
from spatialri.io.maps import Raster, read_points, read_raster

ROWS = "Aé,10.5,59.25,3\nB,-10.125,60.5,1200\nB,11.75,61,2\n"
CLEAN = "species,lon,lat,count\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NUMBERED = "".join(f'"{n}",{row}\n' for n, row in enumerate(ROWS.splitlines(), 1))
SAME = {
    "clean": CLEAN,
    **{f"parted by {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", " ", " , ", "|")},
    "decimal commas": GERMAN,
    "thousands set off by points": GERMAN.replace("1200", "1.200"),
    "thousands set off by commas": CLEAN.replace("1200", '"1,200"'),
    "title": "Beetles by longitude, latitude\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty column": CLEAN.replace("\n", ",\n"),
    "padded with NUL": CLEAN.replace("B,", "B\0\0,"),
    "two files joined": CLEAN.replace("B,11", "species,lon,lat,count\nB,11"),
    "write.csv": '"","species","lon","lat","count"\n' + NUMBERED,
    "write.table": ('"species","lon","lat","count"\n' + NUMBERED).replace(",", " "),
    "GBIF": "scientificName,decimalLongitude,decimalLatitude,individualCount\n" + ROWS,
    "units in names": "Taxon,Longitude (WGS84),LAT_DD,Abundance\n" + ROWS,
    "minutes": CLEAN.replace("59.25", "59°15'N").replace("-10.125", "10°7.5'W"),
    "latitude first": "count,lat,long,sp\n"
    + "\n".join(",".join(row.split(",")[::-1]) for row in ROWS.splitlines()),
    **{code: CLEAN.replace("\n", "\r\n").encode(code) for code in ("utf-8-sig", "utf-16")},
}


def assert_clean(points):
    assert (list(points.x), list(points.y)) == ([10.5, -10.125, 11.75], [59.25, 60.5, 61])
    assert (list(points.count), points.species) == ([3, 1200, 2], ("Aé", "B", "B"))
    assert points.geographic


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_points(variant, saved):
    assert_clean(read_points(saved(SAME[variant])))


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN + "B,NA,,4\n", r"line 5\) have no coordinates"),
        (CLEAN + "Total,12.125,80,1205\n", "row of totals"),
    ],
)
def test_variants_that_earn_a_warning(content, remark, saved):
    with pytest.warns(SpatialriWarning, match=remark):
        assert_clean(read_points(saved(content)))


def test_data_frames(saved):
    frame = pd.read_csv(saved(CLEAN))
    assert_clean(read_points(frame))
    assert_clean(read_points(frame.set_index("species")))


def test_columns_can_be_named(saved):
    path = saved("who,a,b,many\n" + ROWS)
    assert_clean(read_points(path, x="a", y="B", species="who", count="many", crs="lonlat"))


def test_the_row_names_that_r_calls_x_are_no_coordinates(saved):
    points = read_points(saved("X,x,y\n1,500,600\n2,700,800\n"))
    assert (list(points.x), list(points.count), points.crs) == ([500, 700], [1, 1], None)


@pytest.mark.parametrize("column", ["occurrenceStatus", "presence", "Status"])
def test_absences_count_nothing(column, saved):
    points = read_points(saved(f"x,y,{column}\n1,2,PRESENT\n3,4,ABSENT\n"))
    assert list(points.count) == [1, 0]


@pytest.mark.parametrize(
    ("column", "yes", "no"), [("occurrenceStatus", "PRESENT", "absent"), ("presence", 1, 0)]
)
def test_the_status_outranks_the_count(column, yes, no, saved):
    path = saved(f"x,y,count,{column}\n1,2,0,{yes}\n3,4,5,{yes}\n5,6,2,{no}\n7,8,0,\n")
    with pytest.warns(SpatialriWarning, match=r"line 2\) have the status present"):
        assert list(read_points(path).count) == [1, 5, 0, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ROWS, "no columns called"),
        ("lon,lat\n", "no rows below"),
        ("lon,lat\n10,5,59,25\n", "line 2 has 4 cells"),
        (CLEAN.replace("60.5", "160.5"), "line 3, column lat.*swapped"),
        (CLEAN.replace("60.5", "6O.5"), "line 3, column lat: '6O.5'"),
        (CLEAN.replace("1200", "-1"), "is no count"),
        (CLEAN.replace("Aé", '"Aé'), "quotation mark"),
        ("x\ty\n1,234\t5,678\n", "decimals or thousands"),
    ],
)
def test_faults_are_named(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_points(saved(text))


def test_points_are_counted_in_their_cells(saved):
    grid = Raster(np.array([[1, 1], [np.nan, 1]]), (100, 200), (10, 10))
    points = read_points(
        saved("sp,x,y,n\nA b,111,201,2\nA b,119,209,3\nA b,120,220,1\nC,101,211,7\nC,0,0,9\n")
    )
    expected = [[0, 5], [np.nan, 1]]
    np.testing.assert_array_equal(points.of("a_B").counts_on(grid).values, expected)
    with pytest.warns(SpatialriWarning, match="1 outside map and 1 on cells without data"):
        np.testing.assert_array_equal(points.counts_on(grid).values, expected)
    with pytest.raises(InputError, match="No point"):
        points.of("C").counts_on(grid)
    with pytest.raises(InputError, match="Choose from: A b, C"):
        points.of("D")


def test_degrees_are_projected_onto_the_map(saved):
    pytest.importorskip("rasterio")
    points = read_points(saved("lon,lat\n15,0\n"))
    # UTM zone 33 puts its central meridian, 15 degrees east, at an easting of 500 km.
    grid = read_raster(np.ones((1, 3)), origin=(499_975, -5), spacing=10, crs="EPSG:32633")
    assert points.counts_on(grid).values.tolist() == [[0, 0, 1]]
    with pytest.raises(InputError, match="no reference system"):
        points.counts_on(Raster(np.ones((20, 20))))


def test_western_longitudes_meet_a_map_that_runs_to_360(saved):
    grid = read_raster(np.ones((1, 4)), origin=(0, 0), spacing=90, crs="lonlat")
    assert read_points(saved("lon,lat\n-10,5\n")).counts_on(grid).values.tolist() == [[0, 0, 0, 1]]


def test_a_projected_prj_does_not_apply_to_degrees(saved):
    saved(pytest.importorskip("rasterio").CRS.from_epsg(32633).to_wkt(), "study.prj")
    assert_clean(read_points(saved(CLEAN, "study.csv")))
    metres = read_points(saved("lon,lat\n500000,6000000\n", "study.csv"))
    assert not metres.geographic and "33N" in metres.crs


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("x,y,n,status\n1,2,4,present\n3,4,5,absent\0\0\n5,6,7,N/A\n", [4, 0, 7]),
        ("x,y,status\n1,2,native\n3,4,introduced\n", [1, 1]),
        ("x,y,status\n1,2,1\n3,4,0\n", [1, 1]),
        ("x,y,status,occurrenceStatus\n1,2,absent,present\n3,4,present,absent\n", [1, 0]),
        ("x,y,status,occurrenceStatus\n1,2,absent,\n3,4,present,\n", [0, 1]),
    ],
)
def test_a_column_called_status_counts_if_its_words_are_of_occurrence(text, counts, saved):
    assert list(read_points(saved(text)).count) == counts


def test_absences_among_other_statuses_are_pointed_out(saved):
    with pytest.warns(SpatialriWarning, match=r"line 3\) have the status absent"):
        assert list(read_points(saved("x,y,status\n1,2,breeding\n3,4,absent\n")).count) == [1, 1]

"""Downloads from GBIF, as they arrive."""

import zipfile

import pytest

import spatialri as sr
from spatialri import InputError, resource_limits
from spatialri.io.maps import read_points
from tests.io.scenario.helpers import start

TERMS = ["gbifID", "locality", "species", "decimalLatitude", "decimalLongitude"]
ROWS = '1\t"Old mill\tAé b\t50.5\t10.5\n2\tpipe of 5"\tC d\t51.5\t11.5\n'
TABLE = "\t".join(TERMS) + "\n" + ROWS
DWC = "http://rs.tdwg.org/dwc/terms/"


def meta(terms=TERMS, core="Occurrence", file="occurrence.txt", more="", **attributes):
    given = {"fieldsTerminatedBy": "\\t", "fieldsEnclosedBy": "", "ignoreHeaderLines": 1}
    written = " ".join(f"{key}='{value}'" for key, value in (given | attributes).items())
    fields = "".join(f'<field index="{at}" term="{DWC}{term}"/>' for at, term in enumerate(terms))
    return (
        '<?xml version="1.0" encoding="utf-8"?><archive xmlns="http://rs.tdwg.org/dwc/text/">'
        f'<core rowType="{DWC}{core}" {written}><files><location>{file}</location></files>'
        f'<id index="0"/>{fields}{more}</core><extension rowType="{DWC}Occurrence">'
        "<files><location>verbatim.txt</location></files></extension></archive>"
    )


@pytest.fixture
def zipped(tmp_path):
    def pack(members, method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(path := tmp_path / "0012345-240101.zip", "w", method) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path

    return pack


OTHERS = {
    "verbatim.txt": TABLE.replace("50.5", "5"),
    **dict.fromkeys(("multimedia.txt", "citations.txt", "rights.txt", "dataset/a.xml"), "text"),
}
SAME = {
    "simple": {"0012345-240101.csv": TABLE},
    "zipped again on a Mac": {"a/finds.csv": TABLE, "__MACOSX/a/._finds.csv": "\0\5"},
    "Darwin Core": OTHERS | {"meta.xml": meta(), "occurrence.txt": TABLE},
    "without meta.xml": OTHERS | {"occurrence.txt": TABLE},
    "in a folder": {"a/meta.xml": meta(file="./finds.txt"), "a/finds.txt": TABLE},
    "without a header": {"meta.xml": meta(ignoreHeaderLines=0), "occurrence.txt": ROWS},
    "in Latin-1": {"meta.xml": meta(encoding="latin1"), "occurrence.txt": TABLE.encode("latin1")},
    "with a default": {
        "meta.xml": meta(
            ["decimalLongitude", "decimalLatitude"],
            more=f'<field index="2" term="{DWC}scientificName" default="C d"/>',
            fieldsTerminatedBy=",",
            fieldsEnclosedBy='"',
        ),
        "occurrence.txt": 'a,b,c,d\n10.5,50.5,"Aé b","x, y"\n11.5,51.5,,\n',
    },
}


@pytest.mark.parametrize("variant", SAME)
def test_archives_give_their_occurrences(variant, zipped):
    found = read_points(zipped(SAME[variant]))
    assert (list(found.x), list(found.y)) == ([10.5, 11.5], [50.5, 51.5])
    assert found.species == ("Aé b", "C d") and found.geographic


@pytest.mark.parametrize("variant", ["simple", "Darwin Core"])
def test_a_run_starts_from_an_archive(variant, zipped):
    model = sr.catalogue.get("schreiber", species=["Aé b", "C d"])
    space = sr.Landscape((2, 2), (2, 2), origin=(10, 50), crs="lonlat")
    scenario = sr.Scenario.of(model, space, sr.initial.file(zipped(SAME[variant]), density=1))
    assert start(scenario).tolist() == [[[0, 0], [1, 0]], [[0, 1], [0, 0]]]


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"a.csv": TABLE, "b.csv": TABLE}, r"must hold one table.*a\.csv"),
        ({"[Content_Types].xml": ""}, "workbook"),
        ({"meta.xml": meta(core="Event"), "occurrence.txt": TABLE}, "of 'Event' records"),
        ({"meta.xml": meta(file="../finds.txt")}, r"lacks '\.\./finds.txt'"),
        ({"meta.xml": meta()[:-5]}, "as XML"),
        ({"meta.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a/>'}, "declarations"),
        (SAME["Darwin Core"] | {"meta.xml": meta().replace('"4"', '"999999999"')}, "out of range"),
    ],
)
def test_faults_are_named(members, cause, zipped):
    with pytest.raises(InputError, match=cause):
        read_points(zipped(members))


def test_a_download_that_broke_off_is_refused(zipped):
    path = zipped(SAME["simple"])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_points(path)


def test_what_would_unpack_too_large_is_refused(zipped, monkeypatch):
    monkeypatch.setattr(resource_limits, "memory_at_hand", lambda: 1e7)
    members = {"finds.csv": TABLE + ROWS * 20_000}
    with pytest.raises(InputError, match="GB of memory for the text in"):
        read_points(path := zipped(members))
    content = bytearray(path.read_bytes())
    size = content.rindex(b"PK\x01\x02") + 24  # Where the directory states the unpacked size.
    content[size : size + 4] = (100).to_bytes(4, "little")
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_points(path)
    with pytest.raises(InputError, match="unusual method"):
        read_points(zipped(SAME["simple"], zipfile.ZIP_BZIP2))

from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from spatialri.errors import InputError
from spatialri.plot import overview
from tests.plotting.made_up import AWKWARD, front, make_run, quadrants, with_field

SERIES = ["mean density", "frequency", "segregation, overlap"]
RUNAWAY = np.array([1e-3, 1, 1e300]).reshape(3, 1, 1) * [[1, 0, 1e-200]]
CASES = {
    "well mixed": (
        lambda: with_field(make_run(np.ones((3, 5, 4)), replicates=True, species=AWKWARD)),
        ["density", "frequency", "shared resource"],
    ),
    "line": (
        lambda: with_field(front(), long_name="$^$"),
        ["density", "time", "$^$", *SERIES],
    ),
    "map": (
        lambda: with_field(quadrants([1, 2], size=(4e6, 6e6))),
        ["y", "", "y", "", *SERIES],
    ),
    "one empty frame": (lambda: make_run(np.zeros((1, 16, 9, 1))), ["y", *SERIES]),
    "lone runaway": (lambda: make_run(RUNAWAY), ["density", "time", "mean density"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_page_has_its_panels_with_nothing_clipped_or_overlapping(case):
    make, labels = CASES[case]
    run = make().assign_attrs(title="$a^$ " + "a long title " * 9, verdict="Both persist.")
    figure = overview(run)
    figure.draw_without_rendering()
    assert [ax.get_ylabel() for ax in figure.axes] == labels
    assert [text.get_text().replace("\n", " ").strip() for text in figure.texts] == [
        run.title.strip(),
        "Both persist.",
    ]
    boxes = [each.get_tightbbox() for each in (*figure.axes, *figure.legends, *figure.texts)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_saving_makes_folders_and_a_failure_keeps_the_earlier_page(tmp_path, monkeypatch):
    run, path = make_run([[1.0], [2.0]]), tmp_path / "new" / "overview.PNG"
    overview(run, path)
    assert imread(path).shape[1] > 1300
    earlier = path.read_bytes()

    def fail(figure, draft, **options):
        draft.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(Figure, "savefig", fail)
    with pytest.raises(OSError, match="disk full"):
        overview(run, path)
    assert path.read_bytes() == earlier and list(path.parent.iterdir()) == [path]
    with pytest.raises(InputError, match=r"\.png"):
        overview(run, tmp_path / "overview.doc")

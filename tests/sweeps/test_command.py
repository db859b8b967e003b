"""The command, and the figures that it draws."""

import csv
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PolyCollection, QuadMesh

import spatialri as sr

SMALL = {"space.size": 20, "space.cells": 20, "initial.position": 0.6, "run.until": 60}
SETS = [f"--set={key}={value}" for key, value in SMALL.items()] + ["--workers=1"]


def sweep(vary, **options):
    return sr.sweep("schreiber", vary, changes=SMALL, workers=1, **options)


@pytest.mark.slow
def test_the_command_writes_its_files_and_plain_progress(command, tmp_path):
    vary = ["--vary", "b=0.1:0.9:3", "--vary", "beta=0.1,0.2"]
    status, out, err = command("sweep", "schreiber", *vary, *SETS, "--out", "map")
    assert status == 0 and out.startswith("6 points, at generation 60.")
    assert all(re.match(r"\d of 6 runs \(\d+%\)", line) for line in err.splitlines())
    names = {"sweep.nc", "sweep.csv", "phase_diagram.png", "plan.json", "points.jsonl"}
    assert {path.name for path in (tmp_path / "map").iterdir()} == names | {"report.html"}
    with (tmp_path / "map" / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:4] == ["b", "beta", "spatial_outcome", "well_mixed_outcome"]
    with xr.open_dataset(tmp_path / "map" / "sweep.nc") as saved:
        for row in rows:
            point = saved.sel(b=float(row["b"]), beta=float(row["beta"]))
            assert row["spatial_outcome"] == point.spatial_outcome
            assert float(row["spatial_mean_density_2"]) == point.spatial_mean_density[1]
        assert len(rows) == 6 and out.startswith(sr.sweeps.describe(saved))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--vary", "b"], "KEY=START:STOP:COUNT"),
        (["--vary", "b=0:1:2", "--vary", "b=0:1:3"], "varied twice"),
        (["--vary", "b=0:1", "--precision", "0"], "precision must be positive"),
        (["--vary", "b=0:1", "--precision", "1e-20"], "finer than"),
        (["--vary", "b=0:1", "--precision", "0.1", "--sobol", "4"], "takes no sample"),
        (["--vary", "model.kernel=gaussian,exponential", "--precision", "0.1"], "range of numbers"),
        (["--vary", "b=0:1:2", "--scheduler", " "], "is an address"),
    ],
)
def test_bad_arguments_exit_with_2(command, arguments, words):
    status, _, err = command("sweep", "schreiber", *arguments)
    assert status == 2 and words in err


@pytest.mark.slow
def test_a_sweep_in_which_every_point_fails_exits_with_1(command, tmp_path, no_pictures):
    (tmp_path / "boom.toml").write_text('[model]\nspecies = ["n"]\nbirth = "a * n"\n')
    status, out, err = command("sweep", "boom.toml", "--vary", "a=1,2", "--workers=1")
    assert status == 1 and "2 points failed" in out and "Every point failed" in err


@pytest.mark.slow
def test_a_diagram_puts_each_outcome_and_mark_on_its_point():
    result = sweep({"b": [0.9, 0.1, 0.5], "beta": [0.1, 0.2]})
    result["well_mixed_settled"][:] = True
    result["well_mixed_settled"].loc[{"b": 0.5, "beta": 0.2}] = False
    failing = {"b": 0.9, "beta": 0.1}
    result["well_mixed_outcome"].loc[failing], result["well_mixed_winner"].loc[failing] = (
        "failed",
        "",
    )
    ax = sr.plot.outcome_map(result, side="well_mixed")
    legend = ax.get_legend()
    key = dict(zip((text.get_text() for text in legend.texts), legend.legend_handles, strict=True))
    mesh = next(each for each in ax.collections if isinstance(each, QuadMesh))
    for words, cell in (("mixed", (0, 0)), ("only species 1 remains", (1, 2))):
        np.testing.assert_allclose(mesh.get_array()[cell], key[words].get_facecolor()[:3])
    (hatched,) = next(each for each in ax.collections if type(each) is PolyCollection).get_paths()
    np.testing.assert_allclose(hatched.get_extents().extents, [0.3, 0.15, 0.7, 0.25])
    assert ax.lines[0].get_xydata().tolist() == [[0.9, 0.1]]
    assert {"not settled", "failed"} <= key.keys()
    plt.close("all")


def test_risk_is_drawn_within_its_band():
    changes = {"space": "none", "run.until": 30, "noise.correlation": -0.9}
    result = sr.sweep(
        "schreiber", {"noise.sd": "0.2:0.6:3"}, changes=changes, replicates=50, workers=1
    )
    ax = sr.plot.extinction_risk(result)
    assert ax.lines[0].get_ydata().tolist() == result.well_mixed_risk.values.tolist()
    band = set(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert band == {*result.well_mixed_risk_low.values, *result.well_mixed_risk_high.values}
    with pytest.raises(sr.InputError, match="needs a sweep with replicates"):
        sr.plot.extinction_risk(sweep({"b": [0.1]}))
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "options", "labels"),
    [
        ({"model.kernel": "gaussian,exponential"}, {}, ("model.kernel", "mean density")),
        ({"b": "0.1:1:log", "beta": "0:1", "lam": [5, 9]}, {"latin": 3}, ("b", "")),
    ],
)
def test_words_and_samples_can_be_drawn(vary, options, labels):
    ax = sr.plot.phase_diagram(sweep(vary, **options)).axes[-1]
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    assert ax.get_xscale() == ("log" if options else "linear")

"""Run a scenario at many points, in space and well mixed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.sweeps.campaign import Options, campaign
from spatialri.sweeps.design import Design, read_axes
from spatialri.sweeps.files import write_sweep
from spatialri.sweeps.job import Task
from spatialri.sweeps.keys import fitted
from spatialri.sweeps.request import recorded
from spatialri.sweeps.table import Table


def sweep(
    scenario: Any,
    vary: Mapping[str, Any] | None = None,
    *,
    sobol: int | None = None,
    latin: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """The spatial and the well-mixed outcome at every combination of the values in `vary`.

    `scenario` is a Scenario, a TOML file or a catalogue name. `vary` maps a key, as for `--set`, to
    a list of values or to text: "0.1:0.5:9", or "0.01:1:9:log". Ranges without a count, such as
    "0.1:0.5", are sampled together at `sobol` or `latin` points. The options:

    out         A folder for sweep.nc, sweep.csv, the diagrams and report.html. The same call goes
                on from the points that are saved there, unless `restart`.
    changes     Other keys to set, as for `Scenario.load`. `replicates` and `seed` are short for
                those of [run].
    front       Also measure the front between two ranges, as `spatialri.front` does.
    measures    {name: function}. Each takes the spatial run as a Dataset and gives a number.
    stop_early  False steps every run to its end.
    workers     Processes on this machine; by default one for each core. 1 runs in this process.
    scheduler   Instead, a Dask Client or the address of a scheduler.
    progress    True shows it. A function is called with the runs done and the runs in all.
    """
    axes, chosen = read_axes({} if vary is None else vary), Options.of(options)
    axes = fitted(axes, scenario, chosen.all_changes())

    def lay_out(replicates: int, seed: int) -> Design:
        if not axes and replicates == 1:
            raise InputError(
                "A sweep needs a key to vary, such as --vary b=0.1:0.5:9, or else replicates."
            )
        return Design.of(axes, sobol, latin, replicates, seed)

    with campaign(scenario, axes, lay_out, chosen, {}) as work:
        request = recorded(scenario, vary or {}, work, sobol=sobol, latin=latin)
        job, points = work.job, len(work.design)
        done = np.zeros((points, job.batches), dtype=bool)
        for record in work.journal:
            done[record["point"], record["batch"]] = not record.get("again")
        tasks = (
            Task(point, batch, work.case(point))
            for point in range(points)
            for batch in range(job.batches)
            if not done[point, batch]
        )
        runs = sum(int(count) * work.runs_in(batch) for batch, count in enumerate(done.sum(axis=0)))
        for _ in work.run(tasks, int((~done).sum()), runs, points * job.replicates):
            pass
        result = Table(job, points, work.journal).dataset(work.design)
        result.attrs["request"] = request
        if chosen.out is not None:
            write_sweep(result, work, work.case)
    return result

"""Made-up runs in the form of a result file, and ways to look at what is drawn from them."""

import json

import imageio_ffmpeg
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

ORANGE, BLUE, WHITE, CHARCOAL = (230, 159, 0), (0, 114, 178), (255, 255, 255), (48, 50, 54)
AWKWARD = ["$a^$ and $", "<b>x</b>", "_hidden", "Écrevisse"]


def make_run(density, *, times=None, species=None, size=None, replicates=False, **attrs):
    """A run from `density([replicate,] time, species, [y,] [x])`; `size` is `([y,] x)`."""
    density = np.asarray(density, float)
    lead = ("replicate", "time", "species")[not replicates :]
    cells = density.shape[len(lead) :]
    space = ("y", "x")[2 - len(cells) :]
    frames, count = density.shape[len(lead) - 2 : len(lead)]
    coords = {
        "time": np.arange(frames, dtype=float) if times is None else times,
        "species": species or [f"species {index + 1}" for index in range(count)],
    }
    for axis, number, length in zip(space, cells, size or cells, strict=True):
        step = length / number
        coords[axis] = (axis, (np.arange(number) + 0.5) * step, {"cell_size": step})
    run = xr.Dataset({"density": (lead + space, density)}, coords)
    run.attrs = {"title": "A made-up run", "time_kind": "continuous"} | attrs
    n = run["density"]
    run["total"], run["mean_density"] = n.sum(space), n.mean(space)
    run["peak_density"] = n.max(space)
    run["frequency"] = run["total"] / run["total"].sum("species").where(lambda total: total > 0)
    shares = n / run["total"].where(run["total"] > 0)
    apart = abs(shares.isel(species=0, drop=True) - shares.isel(species=-1, drop=True)) / 2
    apart = apart.sum(space, min_count=1) if space else apart
    run["segregation"] = apart.where(count > 1)
    run["overlap"] = 1 - run["segregation"]
    return run


def with_field(run, name="resource", long_name="shared resource"):
    field = 2 / (1 + run["density"].sum("species", skipna=False))
    return run.assign({name: field.assign_attrs(role="field", long_name=long_name)})


def with_stages(density, stages=("larva", "female", "male", "sterile"), **options):
    """From `density([replicate,] time, species, stage, [y,] [x])`. The last is not counted."""
    axis = 2 + options.get("replicates", False)
    run = make_run(np.delete(density, -1, axis).sum(axis), **options)
    dims = run["density"].dims
    roles = {"uncounted": json.dumps(stages[-1:]), "groups": json.dumps({"adult": stages[1:3]})}
    run = run.assign_coords(stage=("stage", list(stages), roles))
    run["stage_density"] = ((*dims[:axis], "stage", *dims[axis:]), density)
    run["stage_total"] = run["stage_density"].sum(dims[axis:])
    return run


def with_hybrids(genotypes, stages=False):
    """From `genotypes(time, genotype, [stage,] [y,] [x])`. The last stage is not counted."""
    ancestry = genotypes[:, [0, 2]] + genotypes[:, [1]] / 2
    run = with_stages(ancestry) if stages else make_run(ancestry)
    run = run.assign_coords(genotype=["species 1", "hybrid", "species 2"])
    space = run["density"].dims[2:]
    if stages:
        run["genotype_stage_density"] = (("time", "genotype", "stage", *space), genotypes)
        genotypes = genotypes[:, :, :-1].sum(axis=2)
    run["genotype_density"] = (("time", "genotype", *space), genotypes)
    run["genotype_total"] = totals = run["genotype_density"].sum(space)
    run["hybrid_share"] = totals.sel(genotype="hybrid", drop=True) / totals.sum("genotype")
    n = run["density"]
    expected = (2 * n.prod("species", skipna=False) / n.sum("species").clip(1e-300)).sum(space)
    run["hybrid_deficit"] = 1 - totals.sel(genotype="hybrid", drop=True) / expected
    return run


def with_trait(run, means, name="z"):
    """`means` are broadcast like the density. No displacement is made up."""
    n = run["density"]
    z = n.copy(data=np.broadcast_to(means, n.shape)).where(n > 0).assign_attrs(role="trait")
    space = [axis for axis in "yx" if axis in n.dims]
    mean = ((n * z).sum(space) / n.sum(space).where(lambda total: total > 0)).drop_attrs()
    return run.assign({name: z, f"{name}_mean": mean, f"{name}_displacement": mean * np.nan})


def front(frames=21, cells=60, rate=0.3, **options):
    """Two species on a line that draw apart, fastest at the start."""
    x = (np.arange(cells) + 0.5) / cells
    apart = 1 - 0.9 * np.exp(-rate * np.arange(frames))[:, None]
    first = 0.5 - 0.5 * apart * np.tanh(10 * (x - 0.55))
    return make_run(np.stack([first, 0.8 * (1 - first)], axis=1), size=(1,), **options)


def quadrants(levels=(1.0,), cells=(4, 6), **options):
    """First species top left, second top right, empty bottom left, no habitat bottom right."""
    rows, columns = cells[0] // 2, cells[1] // 2
    frame = np.zeros((2, *cells))
    frame[0, rows:, :columns] = frame[1, rows:, columns:] = 1
    frame[:, :rows, columns:] = np.nan
    return make_run(np.multiply.outer(levels, frame), **options)


def new_axes():
    figure = Figure(layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def colour_at(ax, x, y):
    """The colour on the canvas at a point in the data."""
    canvas = ax.figure.canvas
    canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(canvas.buffer_rgba())[-1 - row, column, :3].astype(int)


def legend_words(legend):
    return [text.get_text() for text in legend.get_texts()]


def decode(path):
    """A movie's frames as `(frame, row, column, rgb)`, and ffmpeg's description of it."""
    reader = imageio_ffmpeg.read_frames(str(path), output_params=["-fps_mode", "passthrough"])
    meta = next(reader)
    width, height = meta["size"]
    return np.stack([np.frombuffer(f, np.uint8).reshape(height, width, 3) for f in reader]), meta


def near(pixels, colour, tolerance=14):
    return np.abs(pixels.astype(np.int16) - np.array(colour, np.int16)).max(axis=-1) <= tolerance

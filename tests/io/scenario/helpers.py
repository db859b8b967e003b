import tomllib
from pathlib import Path

import numpy as np

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario, starting_state

MODEL = '[model]\nname = "schreiber"\nspecies = ["u", "v"]\n'
COVER = [[41, 41, 11, -9], [41, 52, 52, 52]]
"""As a file has it, with north first. Its cells are 10 wide, from (100, 200)."""


def grid(name, rows=COVER, left=100, bottom=200, cell=10):
    """Write an ASCII grid in which -9 is no data."""
    header = (
        f"ncols {len(rows[0])}\nnrows {len(rows)}\nxllcorner {left}\nyllcorner {bottom}\n"
        f"cellsize {cell}\nNODATA_value -9\n"
    )
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(header + "\n".join(" ".join(map(str, row)) for row in rows))
    return name


def load(text, model=MODEL, **changes):
    return sr.Scenario.load(tomllib.loads(model + text), changes)


def start(scenario):
    """The starting state, with north first."""
    return starting_state(scenario, lay_out_scenario(scenario))[0, :, ::-1]


def north_first(space, formula):
    """A formula's values in the habitat, with -9 elsewhere."""
    return np.where(space.mask, space.on_cells("it", formula), -9)[::-1].tolist()

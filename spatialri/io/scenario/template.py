"""The commented scenario file to start from. It needs no landscape, and so loads quickly."""

from __future__ import annotations

import json
import textwrap
from typing import Any

from spatialri import catalogue
from spatialri.io.storage import FORMAT_VERSION
from spatialri.settings import Settings

_TEMPLATE = """\
{intro}

format_version = {version}

[model]
{name}
{moving}

# One value for all, a list with one per species, or a formula in x, y and t.
[model.parameters]
{parameters}

# [[model.terms]]            # more mechanisms; `spatialri models` lists them
# kind = "local_mate_competition"
# For stages, add the terms "juveniles", "sexes", "sterile_males" or, in generations, "seed_bank".
# Other terms and events then take a stage, and [initial.stages] gives each its own start.
# With the term "hybridisation" two species cross, and [initial] may give their hybrids.

# [model.traits.z]           # a trait that evolves: name z, or z_1 and z_2, in any parameter
# variance = 0.1             # additive genetic variance
# start = 0                  # its mean; [initial.traits] and an event's traits override it

[space]                      # leave this table out for a well-mixed run
{size}
{cells}
boundary = "reflecting"      # or "periodic", "absorbing", or {{left = "absorbing"}}
# For a map, replace size and cells by habitat="map.asc": cells with data are habitat.
# Formulas see its value as habitat, and other maps by layers.soil="soil.tif".

[initial]
{initial}

# [[events]]                 # an introduction or a removal; repeat the table for more
# time = 10
# species = 2
# add = 0.1                  # a density; or individuals = 50, or remove = 0.9 for a share

# [noise]
# sd = 0.2                   # of log fecundity
# correlation = 0.0          # between species
# individuals = 10000        # per unit of density and area: demographic noise

[run]
# start = 0                  # the first value of t, such as a year
{run}
# replicates = 100
"""


def template(name: str) -> str:
    """A scenario file to start from, as `spatialri new` writes it.

    Args:
        name: That of a model in the catalogue.

    Returns:
        Its default scenario as TOML, with the other keys in comments.
    """
    entry, model = catalogue.describe(name), catalogue.get(name)
    space, initial, run = (entry.scenario[table] for table in ("space", "initial", "run"))
    intro = (f"{entry.summary}. {entry.shows}", f"Source: {entry.citation}")
    kind = initial.get("kind", "contact")
    start = [_key("kind", kind, '"contact", "uniform", "random", "patch" or "file"')]
    start += [_key(key, value) for key, value in initial.items() if key != "kind"]
    if kind == "contact":
        start += [
            "# position = 0.5             # of the contact, as a fraction of x",
            '# density = ["0.5 + 0.1*cos(pi*x)", 0.5]    # instead of kind: one per species',
        ]
    if model.time == "generations":
        moving = _key("kernel", "gaussian", 'or "exponential", "2Dt", or a formula in r')
        unit, accuracy = "generations", []
    else:
        moving = _key("movement", "fickian", 'or "departure": the place left sets the rate')
        unit = "in the model's time"
        accuracy = [_key("tolerance", Settings.tolerance, "the relative error aimed at")]
    frames = _key("frames", run["frames"], "saved states, the first and last included")
    return _TEMPLATE.format(
        intro="\n".join(f"# {line}" for text in intro for line in textwrap.wrap(text, 96)),
        version=FORMAT_VERSION,
        name=_key("name", model.name),
        moving=moving,
        parameters="\n".join(
            _key(key, model.value(term, key), parameter.meaning)
            for term in model.terms
            for key, parameter in term.parameters.items()
        ),
        size=_key("size", space["size"], "[x] for a line, [x, y] for a rectangle"),
        cells=_key("cells", space["cells"]),
        initial="\n".join(start),
        run="\n".join(
            [_key("until", run["until"], unit), frames, *accuracy, _key("seed", run["seed"])]
        ),
    )


def _key(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {json.dumps(value)}"
    return f"{line:28} # {comment}" if comment else line

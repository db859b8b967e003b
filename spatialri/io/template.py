"""A commented scenario file to start from."""

from __future__ import annotations

import json
import textwrap
from typing import Any

from spatialri import catalogue


def template(name: str) -> str:
    """A catalogue model's default scenario as TOML, with the other keys in comments."""
    entry, model = catalogue.describe(name), catalogue.get(name)
    space, initial, run = (entry.scenario[table] for table in ("space", "initial", "run"))
    generations = model.time == "generations"
    intro = f"{entry.summary}. {entry.shows} Source: {entry.citation}"
    lines = [
        *(f"# {line}" for line in textwrap.wrap(intro, 96)),
        "",
        "[model]",
        _key("name", entry.name),
    ]
    if generations:
        lines.append(_key("kernel", "gaussian", 'or "exponential", "2Dt", or a formula in r'))
    else:
        lines.append(_key("movement", "fickian", 'or "departure": the place left sets the rate'))
    lines += [
        "",
        "# Each is a number, a list with one per species, or a formula in x, y and t.",
        "[model.parameters]",
    ]
    for term in model.terms:
        for key, parameter in term.parameters.items():
            lines.append(_key(key, model.value(term, key), parameter.meaning))
    lines += [
        "",
        "# [[model.terms]]            # more mechanisms; `spatialri models` lists them",
        '# kind = "local_mate_competition"',
        "",
        "[space]                      # leave this table out for a well-mixed run",
        _key("size", space["size"], "[x] for a line, [x, y] for a rectangle"),
        _key("cells", space["cells"]),
        _key(
            "boundary", "reflecting", 'or "periodic", "absorbing", or by side: {left = "absorbing"}'
        ),
        "",
        "[initial]",
        _key("kind", initial.get("kind", "contact"), '"contact", "uniform", "random" or "patch"'),
        *(_key(key, value) for key, value in initial.items() if key != "kind"),
        "# position = 0.5             # of a contact, as a fraction of x",
        '# density = ["0.5 + 0.1*cos(pi*x)", 0.5]    # instead of kind: one per species',
        "",
        "# [noise]",
        "# sd = 0.2                   # of log fecundity",
        "# correlation = 0.0          # between species",
        "# individuals = 10000        # per unit of density and area: demographic noise",
        "",
        "[run]",
        _key(
            "until", run["until"], "generations" if generations else "in the model's units of time"
        ),
        _key("frames", run["frames"], "saved states, the first and last included"),
        *([] if generations else [_key("tolerance", 1e-5, "the relative error aimed at")]),
        _key("seed", run["seed"]),
        "# replicates = 100",
    ]
    return "\n".join(lines) + "\n"


def _key(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {json.dumps(value)}"
    return f"{line:28} # {comment}" if comment else line

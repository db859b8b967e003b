"""From a new process to the first result on a small square, beside py-pde.

Run as a script, this is that process.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np
from race import Line, Side, in_turns, timed
from workload import PLAIN, UNTIL

CELLS, ALLOWED, EULER_STEPS = 64, 1e-3, 2000


def _by_spatialri() -> dict:
    end = PLAIN.simulate(CELLS, ALLOWED).density[-1].values
    return {
        "end": end.tolist(),
        "compiled": sys.modules["spatialri.engine.codegen.jit"].compilations,
    }


def _by_pypde() -> dict:
    import native_pypde

    native_pypde.pde.config["backend.numba.multithreading"] = "never"  # Quicker on a small grid.
    equation, start = native_pypde.from_expressions(), native_pypde.fields(CELLS)
    options = {"solver": "euler", "adaptive": False, "backend": "numba", "tracker": None}
    return {"end": equation.solve(start, UNTIL, UNTIL / EULER_STEPS, **options).data.mT.tolist()}


def _in_new_process(engine: str, cache: str, warm: bool = False) -> tuple[float, float]:
    command, cached = [sys.executable, __file__, engine], {"SPATIALRI_CACHE_DIR": cache}
    seconds, printed = timed(lambda: subprocess.check_output(command, env=os.environ | cached))
    found = json.loads(printed)
    if engine == "spatialri" and warm == bool(found["compiled"]):
        sys.exit(f"With a {'warm' if warm else 'cold'} cache, it compiled {found['compiled']}.")
    return seconds, PLAIN.largest_error(np.array(found["end"]))


def first_result(repeats: int) -> Iterator[Line]:
    """Stops if the second process compiles anything."""
    with tempfile.TemporaryDirectory() as folder:
        caches: list[str] = []

        def cold() -> tuple[float, float]:
            caches.append(tempfile.mkdtemp(dir=folder))
            return _in_new_process("spatialri", caches[-1])

        sides = [
            Side("empty cache", cold),
            Side("warm cache", lambda: _in_new_process("spatialri", caches[-1], warm=True)),
            Side("py-pde", lambda: _in_new_process("py-pde", folder)),
        ]
        work = f"New process to first result, {CELLS} x {CELLS}"
        seconds, errors = in_turns(work, sides, repeats)
    for side, own, aim in zip(sides, seconds, (3, 8), strict=False):
        ratios, counts = seconds[-1] / own, errors.max() <= ALLOWED
        yield Line(f"{work}, {side.name}", "py-pde", ratios, aim, counts=counts)


if __name__ == "__main__":
    print(json.dumps(_by_spatialri() if sys.argv[1] == "spatialri" else _by_pypde()))

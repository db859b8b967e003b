"""Time spatialri beside its peers, in turns on the same cores, and print a table of ratios.

Run nothing else meanwhile. Devito comes with the extra `benchmarks`, and needs a C compiler.
Exits with 1 if a ratio misses its aim or a side misses the error allowed.
"""

from __future__ import annotations

import argparse
import importlib
import sys

from race import hardware

PARTS = {
    "py-pde": "rectangles.beside_pypde",
    "devito": "rectangles.beside_devito",
    "harder": "rectangles.harder",
    "stage": "rectangles.stage",
    "line": "line.beside_bdf",
    "replicates": "generations.replicates",
    "dispersal": "generations.dispersal",
    "stages": "compartments.stages",
    "hybrids": "compartments.hybrids",
    "traits": "compartments.traits",
    "start-up": "start_up.first_result",
    "scaling": "large.scaling",
    "memory": "large.memory",
    "movie": "movie.beside_matplotlib",
    "curves": "curves.draw",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="turns for each side (default 3)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(hardware())
    lines = []
    for part in options.parts or PARTS:
        module, function = PARTS[part].split(".")
        lines += getattr(importlib.import_module(module), function)(options.repeats)
    print("\n| Work | Beside | Ratio: median (range) | Aim |\n|---|---|---|---|", *lines, sep="\n")
    return int(not all(line.holds for line in lines))


if __name__ == "__main__":
    sys.exit(main())

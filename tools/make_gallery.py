"""Make the manual's gallery pictures again: all of them, or those of the scenarios named."""

from __future__ import annotations

import inspect
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parents[1]
WIDEST = 1000


def make(script: Path) -> None:
    print(f"\n{script.stem}", flush=True)
    target = ROOT / "docs" / "images" / "gallery" / f"{script.stem}.png"
    target.parent.mkdir(exist_ok=True)
    main = runpy.run_path(str(script))["main"]
    options = {"movie": False} if "movie" in inspect.signature(main).parameters else {}
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), **options)
        with Image.open(Path(folder) / target.name) as drawn:
            picture = drawn.convert("RGB")
    plt.close("all")
    picture.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    # A palette makes the file a third of the size. Without k-means, even ground gets streaks.
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem for path in (ROOT / "scenarios").glob("*.py"))
    for name in names:
        make(ROOT / "scenarios" / f"{name}.py")

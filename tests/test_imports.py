"""Imports run one way, from the commands down to the model."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "spatialri"
LAYERS = [
    {"_version", "errors"},
    {"room", "markup", "wording"},
    {"model"},
    {"space", "catalogue"},
    {"solvers"},
    {"io"},
    {"runs", "maps"},
    {"analysis"},
    {"plotting", "sweeps", "report"},
    {"jobs"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}

# Conveniences that hand over to a higher layer when they are called, and never on import.
HANDOVERS = {
    ("model/model.py", "space"),  # The annotation of Model.to_pde.
    ("model/model.py", "solvers"),  # Model.to_pde.
    # A landscape or a start may be given as the name of a file.
    ("space/alignment.py", "io"),
    ("space/initial.py", "io"),
    ("space/initial_file.py", "io"),
    ("space/landscape.py", "io"),
    # A notebook shows these with a picture.
    ("space/landscape.py", "plotting"),
    ("space/raster.py", "plotting"),
    ("analysis/comparison.py", "plotting"),
}


def parts_imported(node):
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "Imports are absolute."
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    dotted = (f"{name}.__init__".split(".") for name in names)
    return [name[1] if name[1] in RANK else "__init__" for name in dotted if name[0] == "spatialri"]


def upward_imports():
    """The file, the part that it imports, and whether that happens as the file is imported."""
    for path in PACKAGE.rglob("*.py"):
        file, tree = path.relative_to(PACKAGE), ast.parse(path.read_text("utf-8"))
        own = RANK[file.parts[0].removesuffix(".py")]
        for node in ast.walk(tree):
            for part in parts_imported(node):
                if RANK[part] > own:
                    yield file.as_posix(), part, node in tree.body


def test_no_part_imports_one_above_it():
    assert set(upward_imports()) == {(file, part, False) for file, part in HANDOVERS}

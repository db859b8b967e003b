"""What is too large is refused at once. One process tries it all, under caps on memory and time."""

import json
import re
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

NAMED = '[model]\nname = "dieckmann-neutral"\n'
LINE = NAMED + "[space]\nsize = [1]\ncells = [10]\n"
SQUARE = NAMED + "[space]\nsize = [1, 1]\ncells = [{0}, {0}]\n"
GB = r"about [\d.e+]+ GB of "
CASES = {
    "file": (NAMED + "#" * 10_000_001, "limit of 10 MB"),
    "nested lists": (NAMED + "species = " + "[" * 100_000, "nested too deeply"),
    "nested tables": (LINE + "layers" + ".a" * 3000 + " = 1", "nested too deeply"),
    "quotes": (NAMED + 'a = "' + '\\"' * 1_000_000, "not valid TOML"),
    "length": (NAMED + f'parameters.K = "{"x + " * 2000}1"', "limit is 4000"),
    "nesting": (NAMED + f'parameters.K = "{"exp(" * 50}x{")" * 50}"', "40 levels"),
    "tower": (NAMED + 'parameters.K = "9^9^9^9"', "too large"),
    "species": (NAMED + "species = 1000000000", "1 to 32 species"),
    "terms": (NAMED + "terms = [" + '"birth",' * 100_000 + "]", "limit is 100"),
    "layers": (LINE + "".join(f"layers.a{n} = 1\n" for n in range(2000)), "limit is 1,000"),
    "doubling": (
        LINE + "".join(f'layers.a{n} = "sin(a{n + 1}) + cos(a{n + 1})"\n' for n in range(19)),
        "past the limit",
    ),
    "chain": (LINE + "".join(f'layers.a{n} = "a{n + 1}"\n' for n in range(900)), "within each"),
    "dates": (LINE + f"layers.a = {{of = {[1] * 500}, times = {[*range(500)]}}}", "limit is 120"),
    "grid": (SQUARE.format(8000) + "[run]\nframes = 2", GB + "(memory|disk)"),
    "mask": (SQUARE.format(30_000) + 'habitat = "x < y"', GB + "memory"),
    "fractal": (SQUARE.format(20_000) + 'habitat = {kind = "fractal", cover = 0.5}', GB + "memory"),
    "absurd": (SQUARE.format(1e200), GB.replace("[\\d.e+]+", "inf") + "memory"),
    "map": (NAMED + '[space]\nhabitat = "huge.asc"', GB + "memory|has 1 "),
    "replicates": (SQUARE.format(100) + "[run]\nreplicates = 10000000", GB + "(memory|disk)"),
    "output": (SQUARE.format(2000) + "[run]\nframes = 10000000", GB + "disk"),
}
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60,) * 2)
import spatialri as sr
for name in sys.argv[1:]:
    try:
        sr.run(name + ".toml", "out")
    except sr.InputError as error:
        print(json.dumps([name, str(error)]), flush=True)
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the caps are those of Linux")
    folder = tmp_path_factory.mktemp("limits")
    header = "ncols 900000\nnrows 900000\nxllcorner 0\nyllcorner 0\ncellsize 1\n1\n"
    (folder / "huge.asc").write_text(header)
    for name, (text, _) in CASES.items():
        (folder / f"{name}.toml").write_text(text)
    command = [sys.executable, "-c", CAPPED, *CASES]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-300:] + done.stderr[-1500:]
    assert not (folder / "out").exists()
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("name", CASES)
def test_it_is_refused_with_the_limit_or_the_estimate(refusals, name):
    assert re.search(CASES[name][1], refusals[name])

import sys
import warnings
from typing import NamedTuple

import pytest

from spatialri.cli import main
from spatialri.errors import SpatialriWarning


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run `spatialri ARGUMENTS` in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["spatialri", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as leaving:
            warnings.simplefilter("always", SpatialriWarning)
            main()
        return Finished(leaving.value.code or 0, *capsys.readouterr())

    return run

import warnings

import pytest

from tests.cli.conftest import command  # noqa: F401
from tests.io.scenario.helpers import grid


@pytest.fixture
def folder_with_a_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid("cover.asc")
    with warnings.catch_warnings():
        # These maps have a few cells, and no test here is about the shape of dispersal.
        warnings.filterwarnings("ignore", "The grid is too coarse for sigma")
        yield

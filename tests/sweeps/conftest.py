import pytest

from spatialri.sweeps import files
from tests.cli.conftest import command  # noqa: F401


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than these small sweeps."""
    monkeypatch.setattr(files, "_draw", lambda *_: None)

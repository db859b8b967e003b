import pytest

from spatialri.sweeps import storage
from tests.cli.conftest import command  # noqa: F401


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than these small sweeps."""
    monkeypatch.setattr(storage, "illustrate_sweep", lambda *_: None)

import os
from pathlib import Path

from hypothesis import settings

# Tests keep their kernels apart from the user's, and commands that they start inherit this.
os.environ.setdefault(
    "SPATIALRI_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels")
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

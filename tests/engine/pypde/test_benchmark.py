"""The benchmarks' reference is the solution of the workload that they time."""

import numpy as np
import pytest

from benchmarks.workload import PLAIN, UNTIL

pytestmark = pytest.mark.slow


def test_euler_has_its_known_error_against_the_reference():
    densities = PLAIN.start(128)
    for _ in range(1400):
        densities += UNTIL / 1400 * PLAIN.rate(densities)
    assert PLAIN.largest_error(densities) == pytest.approx(1.4e-3, abs=5e-5)


def test_our_engine_meets_the_error_on_a_tiling():
    run = PLAIN.simulate(256, tolerance=1e-3)
    np.testing.assert_allclose(run.density[-1], PLAIN.reference(256), rtol=0, atol=1e-3)

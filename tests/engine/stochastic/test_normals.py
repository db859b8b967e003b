import numpy as np
import pytest
from scipy import stats

import spatialri as sr
from spatialri.engine.stochastic.environment import renew


def test_the_transform_is_box_and_mullers_to_rounding_up_to_the_extremes():
    uniforms = np.random.default_rng(1).random(64_000)
    uniforms[:8] = 0, 0, 2**-53, 0.5, 1 - 2**-53, 1 - 2**-53, 1 - 0.5**0.5, 0.25
    normals = np.zeros_like(uniforms)
    renew(uniforms, 0.0, normals)
    exact = np.sqrt(-2 * np.log1p(-uniforms[::2])) * np.exp(2j * np.pi * (uniforms[1::2] - 0.5))
    np.testing.assert_allclose(normals.view(complex), exact, rtol=3e-15, atol=0)
    assert stats.kstest(normals[8:], "norm").pvalue > 0.01


@pytest.mark.slow
def test_noise_that_is_drawn_ahead_on_a_thread_is_the_same():
    noise = sr.Noise(sd=0.2, correlation=-0.5, autocorrelation=0.6)
    options = {"noise": noise, "until": 4, "frames": 3, "seed": 1}
    one, two, few = (
        sr.simulate("schreiber", None, 60, replicates=count, threads=threads, **options).density
        for count, threads in ((25_001, 1), (25_001, 2), (3, 2))
    )
    np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(one[:3], few)

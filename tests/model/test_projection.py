"""Growth when rare of a species with stages."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.model.projection import projection_when_rare
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.layout import lay_out


def test_rounding_in_a_frequency_of_one_is_no_boundless_growth():
    """Alone, every male is a conspecific, so females grow at r (1 - d) whatever their share."""
    for share in (0.1, 0.2, 0.3, 0.45, 0.7):
        model = sr.catalogue.get("kishi-nakazawa", r=2, d=0.1) + sr.terms.Sexes(female_share=share)
        found = projection_when_rare(lay_out(model, WELL_MIXED).typical_rates, np.zeros(4), [0, 1])
        assert found.growth == pytest.approx(1.8)

import pytest

import spatialri as sr


def test_a_warning_names_the_users_own_file():
    with pytest.warns(sr.SpatialriWarning, match="too coarse") as heard:
        sr.simulate("schreiber", sr.Landscape.line(100, 10), until=1, frames=2)
    assert {warning.filename for warning in heard} == {__file__}

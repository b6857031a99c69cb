import numpy as np
import pytest

from fieldmesh.views.frames import some_steps


@pytest.mark.parametrize("most", [365, 730])
def test_a_thinned_year_still_has_every_hour_of_the_day_and_its_last_step(most):
    steps = some_steps(3600.0 * np.arange(8760), most, None)
    assert len(steps) <= most and steps[-1] == 8759 and len(set(steps % 24)) == 24

import numpy as np

from fieldmesh.model.means.nonlinear import Parameters

PARAMETERS = Parameters({"rate": (1e-6, 1e3), "level": (-5, 5)})


def test_starts_fill_the_bounds_and_reach_small_values_of_a_rate():
    level, rate = PARAMETERS.starts(64, 1).T
    assert np.histogram(level, 10, (-5, 5))[0].min() >= 5
    assert 1e-6 <= rate.min() < 1e-3 and 900 < rate.max() <= 1e3


def test_the_last_answer_is_a_start_within_the_bounds_if_it_is_whole():
    assert PARAMETERS.hinted({"mean.level": 7.0, "mean.rate": 2.0}).tolist() == [[5, 2]]
    assert not len(PARAMETERS.hinted({"mean.level": 7.0}))


def test_differences_stay_within_the_bounds():
    def within(gamma):
        assert gamma["level"] <= 5 and gamma["rate"] >= 1e-6
        return gamma["level"] ** 2 + 3 * gamma["rate"]

    np.testing.assert_allclose(PARAMETERS.differences(within, np.array([5, 1e-6])), [10, 3], rtol=1e-5)

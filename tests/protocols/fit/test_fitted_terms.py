import numpy as np
import pytest
from scipy.special import ndtr
from time_logs import NOISE, log
from time_oracle import TERMS

from fieldmesh.protocols.census import Timeline

FEW = {"time": {"step": "1h"}, "network": {"agents": 2}}


def error(result, case):
    gaps = result.series.count == 0
    return np.sqrt(np.mean((result.series.filled - case.truth)[gaps] ** 2))


def test_fitted_terms_fill_gaps_as_well_as_the_true_ones_and_can_be_pasted_into_a_config():
    case = log(3, 16, 160)
    fitted, true = case.run(FEW), case.run(FEW | case.given())
    summary, series = fitted.summary, fitted.series
    assert summary.fitted == ["time.terms", "noise.variance", "transform.scale"] and not summary.warnings
    assert error(fitted, case) < 1.04 * error(true, case)
    assert summary.noise["variance"] == pytest.approx(NOISE, rel=0.2)
    below, above = (
        ndtr((edge - case.truth) / NOISE**0.5) for edge in (series.filled_lower, series.filled_upper)
    )
    assert 0.92 < (above - below)[series.count == 0].mean() < 0.98  # the chance that the band holds a reading
    pasted = case.run(FEW | {"time": summary.time, "noise": summary.noise})
    assert pasted.series.filled.tobytes() == series.filled.tobytes()


def test_only_the_numbers_left_out_are_fitted_and_the_grouping_changes_only_rounding():
    case = log(4, 14, 120, TERMS[:1])
    terms = [{"space": "askey", "support": 1.5, "time": "matern32"}]
    found = [
        case.run(case.given(terms=terms) | {"network": {"agents": agents}}).summary for agents in (1, 14)
    ]
    (term,) = found[0].time["terms"]
    assert (term["support"], found[0].noise["variance"], found[0].fitted) == (1.5, NOISE, ["time.terms"])
    assert (term["variance"], term["scale"]) == pytest.approx((2.0, 20_000), rel=0.3)
    assert found[1].time["terms"][0] == term | {
        key: pytest.approx(term[key], rel=1e-6) for key in ("variance", "scale")
    }


def test_a_daily_cycle_is_found_and_carries_the_forecast():
    case = log(5, 6, 24 * 8, TERMS[1:2], counts=(1,))
    case.value += 4 * np.sin(2 * np.pi * case.step / 24)
    result = case.run(FEW | {"time": {"step": "1h", "ahead": "1d"}})
    assert "daily" in [term["time"] for term in result.summary.time["terms"]]
    wave = 10 + 4 * np.sin(2 * np.pi * np.arange(24) / 24)
    assert np.abs(result.series.mean[:, -24:].mean(axis=0) - wave).max() < 1


@pytest.mark.parametrize(("slope", "space"), [(0, "shared"), (6, "askey")])
def test_a_daily_cycle_has_a_range_only_if_it_differs_from_place_to_place(slope, space):
    case = log(5, 8, 24 * 6, TERMS[:1], counts=(1,))
    case.value += (4 + slope * case.positions[case.sensor, 0]) * np.sin(2 * np.pi * case.step / 24)
    terms = case.run(FEW).summary.time["terms"]
    assert [term["space"] for term in terms if term["time"] == "daily"] == [space]


@pytest.mark.parametrize(("sensors", "steps"), [(1, 30), (2, 2), (7, 1)])
def test_too_few_readings_give_a_finite_answer_and_a_warning(sensors, steps):
    result = log(1, sensors, steps, counts=(1,)).run({"time": {"step": "1h", "ahead": "2h"}})
    assert np.isfinite(result.series.filled_upper).all() and result.summary.warnings


def test_equal_readings_give_a_flat_field():
    case = log(1, 6, 30)
    case.value[:] = 7.5
    np.testing.assert_allclose(case.run(FEW).field.mean, 7.5)


@pytest.mark.parametrize("night", [0, 1e-14])
def test_nights_in_which_all_read_nothing_do_not_shrink_the_band_by_day(night):
    case = log(1, 8, 96, TERMS[:2], counts=(0, 1, 1, 1))
    sun = np.maximum(np.sin(2 * np.pi * (np.arange(96) + 0.5) / 24), night)
    case.value *= 60 * sun[case.step]
    result = case.run(FEW)
    series, truth = result.series, 60 * sun * case.truth
    inside = (series.filled_lower < truth) & (truth < series.filled_upper)
    assert inside[(series.count == 0) & (sun > 0.1)].mean() > 0.85


def test_the_sample_of_steps_does_not_fall_on_one_hour_of_the_day():
    hours = Timeline(0, np.full(24 * 200, 7)).sample(200) % 24
    assert len(set(hours)) == 24


def test_rain_at_the_end_of_a_long_drought_is_not_left_out_of_the_fit():
    case = log(2, 8, 270, TERMS[:2], counts=(0, 1, 1, 1))
    case.value[case.step < 258] = 10
    series = case.run(FEW).series
    inside = (series.filled_lower < case.truth) & (case.truth < series.filled_upper)
    assert inside[:, 260:][series.count[:, 260:] == 0].mean() > 0.8


def test_the_lasting_pattern_reaches_past_the_nearest_sensors():
    fine = {"variance": 1.0, "space": "askey", "support": 0.15, "time": "constant"}
    case = log(1, 40, 12, [TERMS[0], fine], counts=(1,))
    terms = [TERMS[0], {"space": "askey", "time": "constant"}, {"space": "own", "time": "constant"}]
    _, pattern, _ = case.run(FEW | case.given(terms=terms)).summary.time["terms"]
    assert pattern["support"] > 0.4  # four times the distance between sensors

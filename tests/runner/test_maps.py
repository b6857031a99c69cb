"""Layouts and fields that are hard to map, run with no settings but the grouping, which changes no map."""

from pathlib import Path

import numpy as np
import pytest

from fieldmesh.runner import estimate, run

SAMPLES = Path(__file__).parent / "samples" / "maps"
GROUPED = {"agents": 2}


def mapped(readings, points=None, **options):
    predict = {"points": str(SAMPLES / points)} if points else {"grid": 15}
    return run(SAMPLES / readings, **{"network": GROUPED, "predict": predict, **options})


def scores(field, truth):
    """The RMSE, and the share of the truth within the band."""
    return np.sqrt(np.mean((field.mean - truth) ** 2)), np.mean(
        (field.lower <= truth) & (truth <= field.upper)
    )


def truth_of(points):
    return np.genfromtxt(SAMPLES / points, delimiter=",", names=True)["truth"]


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.summary.warnings)


def test_a_dense_city_does_not_spoil_the_map_of_a_continent():
    def wave(at):
        return 6 * np.sin(at[:, 0] / 700) * np.cos(at[:, 1] / 600)

    random = np.random.default_rng(0)
    positions = np.vstack([random.uniform(0, 4000, (600, 2)), random.normal(1500, 8, (3400, 2))])
    readings, points = wave(positions) + random.normal(0, 1, 4000), random.uniform(0, 4000, (500, 2))
    alone, _ = scores(estimate(positions[:600], readings[:600], points, network=GROUPED).field, wave(points))
    error, covered = scores(estimate(positions, readings, points).field, wave(points))
    assert error < min(0.33, 1.15 * alone) and covered > 0.9


def test_clusters_get_both_scales_of_their_field():
    result = mapped("clusters/clusters.csv", "clusters/points.csv")
    error, covered = scores(result.field, truth_of("clusters/points.csv"))
    assert error < 0.95 and covered > 0.9 and not result.summary.warnings


def test_boreholes_get_a_short_support_in_depth():
    result = mapped("boreholes/holes.csv", "boreholes/points.csv")
    error, covered = scores(result.field, truth_of("boreholes/points.csv"))
    assert error < 1.33 and covered > 0.9 and not result.summary.warnings


def test_the_grid_of_boreholes_has_levels_to_suit_their_depths():
    depths = np.genfromtxt(SAMPLES / "boreholes/holes.csv", delimiter=",", names=True)["z"]
    levels = np.unique(mapped("boreholes/holes.csv", predict={}).to_frame()["z"])
    assert len(levels) >= len(np.unique(depths))
    assert levels[0] <= depths.min() and depths.max() <= levels[-1]


def test_depths_at_each_longitude_and_latitude_make_a_field_in_three_dimensions():
    def warmth(lon, lat, z):
        return 8 + 12 * np.exp(-z / 15) + np.sin(20 * lon) + np.cos(25 * lat)

    random = np.random.default_rng(1)
    lon, lat = (np.repeat(random.uniform(low, low + 0.2, 25), 8) for low in (6.4, 46.3))
    z = np.tile(np.linspace(0, 35, 8), 25)
    points = {
        "lon": random.uniform(6.42, 6.58, 100),
        "lat": random.uniform(46.32, 46.48, 100),
        "z": random.uniform(0, 35, 100),
    }
    table = {"lon": lon, "lat": lat, "z": z, "value": warmth(lon, lat, z) + random.normal(0, 0.1, 200)}
    for data in ({}, {"z": "z"}):
        result = run(table, data=data, predict={"points": points}, network=GROUPED)
        error, covered = scores(result.field, warmth(**points))
        assert error < 0.1 * warmth(**points).std() and covered > 0.85


def test_degrees_with_one_height_for_each_station_are_mapped_over_longitude_and_latitude():
    result = mapped("degrees_with_z/stations.csv")
    assert list(result.to_frame().columns[:3]) == ["lon", "lat", "prior_mean"]
    assert warned(result, "taken as longitude and latitude", "--set data.x=X")


def test_swapped_points_are_counted_and_the_swap_is_suggested():
    result = mapped("swapped_points/stations.csv", "swapped_points/swapped.csv")
    assert warned(result, "50 of 50 points are out of every sensor's reach", "swapped")
    lat, lon = np.loadtxt(SAMPLES / "swapped_points/swapped.csv", delimiter=",", skiprows=1).T
    mended = mapped("swapped_points/stations.csv", predict={"points": {"lon": lon, "lat": lat}})
    assert not warned(mended, "reach") and np.ptp(mended.field.mean) > 1


def test_noise_is_not_painted_as_hot_spots():
    result = mapped("no_structure/noise.csv")
    assert warned(result, "No spatial structure was found") and np.ptp(result.field.mean) < 1


@pytest.mark.parametrize("structured", [False, True])
def test_only_readings_without_structure_are_said_to_have_none(structured):
    said = 0
    for seed in range(5):
        random = np.random.default_rng(seed)
        positions = random.uniform(0, 100, (60, 2))
        readings = random.normal(0, 1, 60) + structured * 2 * np.sin(positions[:, 0] / 15)
        result = estimate(positions, readings, [[50, 50]], network={"agents": 1})
        said += warned(result, "No spatial structure was found")
    assert said == 0 if structured else said >= 4


@pytest.mark.parametrize(("support", "beyond"), [(2, True), (50, False)])
def test_with_time_the_reach_is_that_of_the_longest_term(support, beyond):
    terms = [
        {"variance": 5.0, "space": "askey", "support": 1, "time": "exponential", "scale": 3600},
        {"variance": 1.0, "space": "askey", "support": support, "time": "constant"},
    ]
    model = {"time": {"step": "1h", "terms": terms}, "noise": {"variance": 0.1}}
    result = estimate([0, 1, 2], [[1, 2], [2, 4], [4, 3]], [20], times=[0, 3600], **model)
    assert bool(warned(result, "reach, which is 2.", "a support in time.terms")) == beyond
    assert any("reach" in warning for warning in result.summary.warnings) == beyond

"""What a fitted field costs and is worth: python -m benchmarks.maps.fitted_field [PART ...]

The parts are predict, draws, million, chances, placement, stations and estimator. Times are CPU seconds.
"""

import importlib.util
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from fieldmesh.runner import estimate, load

from ..measure import FIELDMESH, measure_cpu, show
from .heaton import DATA

_WORK = Path("out/bench").absolute()
_LENGTH, _NOISE = 0.2, 0.05
_GIVEN: dict[str, Any] = {
    "kernel": {"family": "exponential", "variance": 1.0, "length": _LENGTH},
    "noise": {"variance": _NOISE},
    "network": {"agents": 1},
    "suspects": {"leave_out": False},
}
_MILLION = "import sys, numpy; from fieldmesh.runner import load; " + (
    "load(sys.argv[1]).sample(numpy.random.default_rng(0).random((1_000_000, 2)), 100)"
)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _kernel(a: Any, b: Any) -> Any:
    return np.exp(-cdist(a, b) / _LENGTH)


def _truth(places: Any, random: np.random.Generator) -> Any:
    return np.linalg.cholesky(_kernel(places, places) + 1e-9 * np.eye(len(places))) @ random.normal(
        size=len(places)
    )


def _survey(sensors: int, seed: int = 0) -> tuple[Any, Any]:
    """Readings of a field with the given kernel, in the unit square."""
    random = np.random.default_rng(seed)
    positions = random.random((sensors, 2))
    return positions, _truth(positions, random) + random.normal(0, _NOISE**0.5, sensors)


def _grid(side: int) -> Any:
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


def predict() -> bool:
    """Ten points anywhere on the map, other ones each time."""
    rows: list[list[object]] = []
    met = True
    for name, table, target in (("meuse", "readings.csv", 5), ("heaton", "train.csv", 50)):
        if not (DATA / name).is_dir():
            print(f"\nSkipped {name}: there is no {DATA / name}. Set FIELDMESH_DATA.")
            continue
        saved = _WORK / f"{name}.model"
        measure_cpu(*FIELDMESH, "run", DATA / name / table, f"--save={saved}", "--no-plot", cwd=_WORK)
        load(saved)  # so that no import is counted
        start = time.process_time()
        field = load(saved)
        loading, points = time.process_time() - start, field.job.points.coordinates
        asked = np.random.default_rng(0).choice(points, (21, 10))
        first, *later = (
            1000 * _seconds(lambda each=each, field=field: field.predict(each)) for each in asked
        )
        rows.append(
            [name, saved.stat().st_size / 1e6, 1000 * loading, first, float(np.median(later)), target]
        )
        met &= max(first, np.median(later)) < target
    show("Ten points", ["data", "file, MB", "load, ms", "first call, ms", "later calls, ms", "target"], rows)
    return bool(met)


def draws() -> bool:
    if not importlib.util.find_spec("gstools"):
        print("\nSkipped the draws: GSTools is not installed.")
        return True
    points = _grid(100)
    rows = [_draws_beside_gstools(sensors, points) for sensors in (155, 1_000)]
    show(
        "100 draws on 10,000 points",
        ["sensors", "fieldmesh, s", "CondSRF, s", "ratio"],
        [[*row] for row in rows],
    )
    return all(row[-1] <= 0.2 for row in rows)


def _draws_beside_gstools(sensors: int, points: Any) -> tuple[int, float, float, float]:
    """GSTools krigs once, and keeps that for all its draws."""
    gstools: Any = importlib.import_module("gstools")
    positions, readings = _survey(sensors)
    result = estimate(positions, readings, points[:1], **_GIVEN)

    def theirs() -> None:
        model = gstools.Exponential(dim=2, var=1.0, len_scale=_LENGTH)
        kriging = gstools.krige.Ordinary(model, positions.T, readings, cond_err=_NOISE, pseudo_inv=False)
        field = gstools.CondSRF(kriging)
        field.set_pos(points.T)
        for seed in range(100):
            field(seed=seed)

    ours, other = _seconds(lambda: result.sample(points, 100)), _seconds(theirs)
    return sensors, ours, other, ours / other


def million() -> bool:
    estimate(*_survey(155), _grid(1), **_GIVEN).save(_WORK / "survey.model")
    cost = measure_cpu(sys.executable, "-c", _MILLION, "survey.model", cwd=_WORK)
    show("100 draws on a million points, from 155 sensors", ["seconds", "MB"], [[*cost]])
    return cost.megabytes < 4_000


def chances() -> bool:
    """Over 300 fields, with the kernel given and with it fitted: how often the truth is above, by the chance stated."""
    nodes, points, edges = 0.3 + 0.3 * _grid(16), _grid(5), np.array([0.1, 0.3, 0.7, 0.9])
    asked = {"threshold": 0.3, "areas": shapely.box(0.3, 0.3, 0.6, 0.6)}
    models: dict[str, Any] = {"given": _GIVEN, "fitted": {"network": {"agents": 1}}}
    found: dict[str, list[Any]] = {}
    for seed in range(300):
        random = np.random.default_rng(seed)
        positions = random.random((60, 2))
        at_sensors, at_points, in_area = np.split(
            _truth(np.vstack([positions, points, nodes]), random), [60, 85]
        )
        readings = at_sensors + random.normal(0, _NOISE**0.5, 60)
        for name, model in models.items():
            result = estimate(positions, readings, points, predict=asked, **model)
            assert result.areas is not None
            found.setdefault(f"points, {name}", []).append([result.field.chance_above, at_points > 0.3])
            found.setdefault(f"an area, {name}", []).append(
                [result.areas.chance_above, [in_area.mean() > 0.3]]
            )
    rows: list[list[object]] = []
    for name, pairs in found.items():
        stated, happened = np.hstack(pairs)
        bins = [np.searchsorted(edges, stated) == number for number in range(len(edges) + 1)]
        rows.append(
            [
                name,
                *(f"{stated[one].mean():.0%}: {happened[one].mean():.0%} of {one.sum():,}" for one in bins),
            ]
        )
    show(
        "The chance stated: how often it happened",
        ["of", "to 10%", "to 30%", "to 70%", "to 90%", "above"],
        rows,
    )
    return True


def _dense_covariance(sensors: Any, places: Any) -> Any:
    """The constant stands for the unknown mean."""
    across = 1e6 + _kernel(sensors, places)
    among = 1e6 + _kernel(sensors, sensors) + _NOISE * np.eye(len(sensors))
    return 1e6 + _kernel(places, places) - across.T @ np.linalg.solve(among, across)


def _dense_greedy(sensors: Any, points: Any, count: int) -> float:
    """The mean variance that is left, where each point is a target and a candidate."""
    covariance = _dense_covariance(sensors, points)
    for _ in range(count):
        unexplained = covariance.diagonal() + _NOISE
        best = (np.einsum("ij,ij->j", covariance, covariance) / unexplained).argmax()
        covariance -= np.outer(covariance[best], covariance[best] / unexplained[best])
    return float(covariance.diagonal().mean())


def placement() -> bool:
    rows = [_placement_beside_dense(sensors) for sensors in (50, 1_000, 3_000)]
    header = [
        "sensors",
        "variance left, over the dense search's",
        "gain, over its",
        "20 of 10,000 candidates, s",
    ]
    show("20 more sensors, for 4,900 points", header, [[*row] for row in rows])
    return all(left <= 1.05 and seconds < 5 for _, left, _, seconds in rows)


def _placement_beside_dense(sensors: int) -> tuple[int, float, float, float]:
    """Most sensors are in one half."""
    (positions, readings), points = _survey(sensors), _grid(70)
    positions[:, 0] **= 3
    result = estimate(positions, readings, points, **_GIVEN)
    before, left = (
        float(_dense_covariance(each, points).diagonal().mean())
        for each in (positions, np.vstack([positions, result.place(20)]))
    )
    best = _dense_greedy(positions, points, 20)
    return (
        sensors,
        left / best,
        (before - left) / (before - best),
        _seconds(lambda: result.place(20, _grid(100))),
    )


def stations() -> bool:
    """Real stations join a network of 85. The error is that at half of the others, and each network is fitted anew."""
    if not (path := DATA / "us_anomalies/readings.csv").exists():
        print(f"\nSkipped the stations: there is no {path}. Set FIELDMESH_DATA.")
        return True
    table = np.genfromtxt(path, delimiter=",", names=True)
    places, rows = np.column_stack([table["lon"], table["lat"]]), list[list[object]]()
    for west in (5, 15):
        errors = [_stations_added(places, table["value"], west, seed) for seed in range(10)]
        before, chosen, random = np.mean(errors, axis=0).tolist()
        rows.append([west, before, chosen, random, (before - chosen) / (before - random)])
    header = ["west of 95° W", "85 stations", "with 20 chosen", "with 20 at random", "ratio of the gains"]
    show("RMSE on us_anomalies, over 10 networks", header, rows)
    return True


def _stations_added(places: Any, values: Any, west: int, seed: int) -> tuple[float, float, float]:
    random = np.random.default_rng(seed)
    order = random.permutation(len(places))
    east = places[order, 0] > -95
    start = np.append(order[east][: 85 - west], order[~east][:west])
    tested, candidates = np.array_split(order[~np.isin(order, start)], 2)

    def fit(added: Any) -> tuple[Any, float]:
        rows = np.append(start, added)
        result = estimate(places[rows], values[rows], places[tested], geographic=True, network={"agents": 1})
        return result, float(np.sqrt(np.mean(np.square(result.field.mean - values[tested]))))

    result, before = fit(start[:0])
    chosen = candidates[cdist(result.place(20, places[candidates]), places[candidates]).argmin(axis=1)]
    by_chance = [fit(random.choice(candidates, 20, replace=False))[1] for _ in range(5)]
    return before, fit(chosen)[1], float(np.mean(by_chance))


def estimator() -> bool:
    from fieldmesh.runner.sklearn import FieldRegressor

    checks: Any = importlib.import_module("sklearn.utils.estimator_checks")
    outcomes = checks.check_estimator(FieldRegressor(), on_fail=None, on_skip=None)
    counts = Counter(each["status"] for each in outcomes)
    others = [
        [each["check_name"], each["status"], each["exception"]]
        for each in outcomes
        if each["status"] != "passed"
    ]
    show(f"scikit-learn's checks: {counts['passed']} passed", ["check", "outcome", "cause"], others)
    return not counts["failed"]


def main(names: list[str]) -> None:
    parts = {
        part.__name__: part for part in (predict, draws, million, chances, placement, stations, estimator)
    }
    if unknown := set(names) - set(parts):
        sys.exit(f"Unknown: {', '.join(unknown)}. The parts are {', '.join(parts)}.")
    _WORK.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        if missed := [name for name in names or parts if not parts[name]()]:
            sys.exit(f"Past a target: {', '.join(missed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])

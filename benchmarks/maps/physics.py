"""Physics on a mesh of its own: how often γ's intervals cover the truth, the cost of a large log, and a real rod.

python -m benchmarks.maps.physics [bar] [plate] [diffusivity] [cost] [--seeds N] [--rod readings.csv]
"""

import argparse
import time
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fieldmesh.runner import Result, estimate, run

from ..measure import show

_ONE_AGENT: dict[str, Any] = {"network": {"agents": 1}}  # the grouping does not change the answer
_PARTS = ("bar", "plate", "diffusivity", "cost")


def _example(name: str) -> dict[str, Any]:
    config = tomllib.loads((files("fieldmesh.configs") / f"{name}.toml").read_text("utf-8"))
    return config | _ONE_AGENT | {"predict": {"grid": 2}}


def _coverage(case: str, truth: Mapping[str, float], seeds: int, result_of: Callable[[int], Result]) -> None:
    summaries, rows = [result_of(seed).summary for seed in range(1, seeds + 1)], list[list[object]]()
    for name, value in truth.items():
        found = np.array([summary.hyperparameters[name] for summary in summaries])
        errors = np.array([summary.standard_errors[name] or np.nan for summary in summaries])
        covered, unknown = int((np.abs(found - value) <= 1.96 * errors).sum()), int(np.isnan(errors).sum())
        spread = [float(found.mean()), float(found.std()), float(np.nanmedian(errors))]
        rows.append([name, value, *spread, covered, unknown])
    header = [
        "parameter",
        "truth",
        "mean",
        "scatter",
        "standard error",
        f"covered of {seeds}",
        "with no interval",
    ]
    show(case, header, rows)


def _seeded(config: dict[str, Any], seed: int) -> Result:
    return run(config | {"seed": seed})


def bar(seeds: int) -> None:
    shipped = _example("temperature")
    for count in (2, 200):
        for kernel, change in (("given", {}), ("fitted", {"kernel": {}, "noise": {}})):
            config = (
                shipped | change | {"synthetic": shipped["synthetic"] | {"counts": [count], "noise": 1.0}}
            )
            _coverage(
                f"The bar, {count} readings a sensor, kernel {kernel}",
                {"A": 6, "omega": 3, "phi": 3},
                seeds,
                partial(_seeded, config),
            )


def _sines(x0: float, y0: float, w: float, at: NDArray[np.float64]) -> tuple[Any, Any]:
    """The modes of the unit square with its edge held: their eigenvalues, and a round heater's part at each place."""
    k = np.pi * np.arange(1, 41)
    across, up = (
        (2 * np.exp(-((k * w) ** 2) / 4) * np.sin(k * centre))[:, None] * np.sin(np.outer(k, axis))
        for centre, axis in zip((x0, y0), at.T, strict=True)
    )
    return np.add.outer(k**2, k**2).ravel(), (across[:, None] * up).reshape(-1, len(at))


def plate(seeds: int) -> None:
    """The shipped plate's heater is not the model's, so only its place has a truth. The second plate's is."""
    shipped = _example("plate") | {"kernel": {}}
    heater = {"x0": 0.62, "y0": 0.37}
    _coverage("The shipped plate, kernel fitted", heater, seeds, partial(_seeded, shipped))

    def scattered(seed: int) -> Result:
        random = np.random.default_rng(seed)
        positions = random.uniform(0.05, 0.95, (100, 2))
        rates, parts = _sines(0.62, 0.37, 0.1, positions)
        readings = (20 + 60 / rates @ parts)[:, None] + 1.4 * random.standard_normal((100, 2))
        mean = shipped["mean"] | {"domain": [[0, 1], [0, 1]]}
        return estimate(positions, readings.tolist(), positions[:1], mean=mean, **_ONE_AGENT)

    truth = heater | {"w": 0.1, "q": 60, "edge": 20}
    _coverage("A plate with no sensor on its edge, kernel and noise fitted", truth, seeds, scattered)


def _log(positions: Any, seconds: Any, values: Any, points: Any, **settings: Any) -> Result:
    """`values` has a row for each moment."""
    return estimate(positions, values.T, points, times=1_700_000_000 + seconds, **settings)


def diffusivity(seeds: int) -> None:
    """Each sensor has an offset and a slow drift, which the fitted terms must take."""
    x, seconds, k = np.linspace(0.03, 0.27, 8), 10.0 * np.arange(120), np.pi * np.arange(2000) / 0.3
    rates, shares = 7e-5 * k**2 + 1e-3, np.where(k, 2, 1) * 0.01 / 0.3 * np.sinc(k * 0.01 / np.pi)
    since_on, since_off = ((seconds[:, None] - moment).clip(0) for moment in (150, 750))
    rise = (np.exp(-rates * since_off) - np.exp(-rates * since_on)) / rates * shares @ np.cos(np.outer(k, x))
    slow = np.linalg.cholesky(np.exp(-np.abs(seconds[:, None] - seconds) / 200))

    def result_of(seed: int) -> Result:
        random = np.random.default_rng(seed)
        values = 21 + 0.8 * rise + 0.2 * random.standard_normal(rise.shape) + 0.2 * random.standard_normal(8)
        values += 0.1 * slow @ random.standard_normal(rise.shape)
        mean = _rod_mean("step(t - 150) * step(750 - t)")
        return _log(x[:, None], seconds, values, x[:1], time={"step": 10}, mean=mean, **_ONE_AGENT)

    truth = {"kappa": 7e-5, "q": 0.8, "loss": 1e-3, "room": 21}
    _coverage("A rod of 8 sensors over 120 steps, terms fitted", truth, seeds, result_of)


def _rod_mean(switch: str) -> dict[str, Any]:
    return {
        "kind": "heat",
        "domain": [[0, 0.3]],
        "diffusivity": "kappa",
        "source": f"-q * step(0.01 - x) * ({switch})",
        "cooling": "loss",
        "ambient": "room",
        "initial": "room",
        "boundary": "insulated",
        "parameters": {"kappa": [1e-6, 1e-3], "q": [0, 10], "loss": [0, 0.02], "room": [10, 40]},
    }


def cost() -> None:
    random, seconds, rows = np.random.default_rng(1), np.arange(1000.0), list[list[object]]()
    positions = random.uniform(0.05, 0.95, (100, 2))
    rates, parts = _sines(0.62, 0.37, 0.1, positions)
    rates = 2e-4 * rates
    values = 20 - 0.01 * np.expm1(-rates * (seconds[:, None] - 100).clip(0)) / rates @ parts
    values += 0.2 * random.standard_normal(values.shape) + 0.1 * random.standard_normal(100)
    mean = {
        "kind": "heat",
        "domain": [[0, 1], [0, 1]],
        "diffusivity": "kappa",
        "source": "-q / (pi * 0.01) * exp(-((x - x0)**2 + (y - y0)**2) / 0.01) * step(t - 100)",
        "initial": "room",
        "boundary": "room",
        "parameters": {"kappa": [1e-5, 1e-2], "q": [0, 0.1], "x0": [0, 1], "y0": [0, 1], "room": [0, 40]},
    }
    for agents in (1, 100):
        start = time.process_time()
        result = _log(
            positions, seconds, values, None, time={"step": 1}, mean=mean, network={"agents": agents}
        )
        found = result.summary.hyperparameters
        rows.append([agents, time.process_time() - start, found["kappa"], found["x0"], found["y0"]])
    show("100 sensors, 1,000 steps, five unknowns", ["agents", "CPU seconds", "kappa", "x0", "y0"], rows)


def rod(path: Path) -> None:
    """A. Tong's rod: columns sensor, x, time and value. Sensor 2 is faulty after 3,200 s."""
    columns = np.loadtxt(path, str, delimiter=",", skiprows=1).T
    sensor, x, value = columns[0].astype(int), columns[1].astype(float), columns[3].astype(float)
    times = columns[2].astype("datetime64[s]").astype(float)
    spans = ((150, 756), (1336, 1950), (2495, 3150))
    heat = _rod_mean(" + ".join(f"step(t - {on}) * step({off} - t)" for on, off in spans))
    sound, rows = (sensor != 2) | (times - times.min() < 3200), list[list[object]]()

    def fitted(used: Any, asked: Any, mean: Any) -> Result:
        rows = [used & (sensor == each) for each in np.unique(sensor[used])]
        settings = {"times": [times[each] for each in rows], "point_times": times[asked], "time": {}}
        positions, readings = [x[each][0] for each in rows], [value[each] for each in rows]
        return estimate(positions, readings, x[asked], mean=mean, **settings, **_ONE_AGENT)

    for left_out in ([0, 1], [0], [1], [2], [3]):
        out = np.isin(sensor, left_out)
        results = [fitted(~out, out & sound, mean) for mean in ({}, heat)]
        errors = [float(np.sqrt(np.mean((each.field.mean - value[out & sound]) ** 2))) for each in results]
        rows.append([str(left_out), *errors])
    show("The real rod: RMSE at the sensors left out", ["left out", "constant mean", "heat"], rows)
    rows = []
    for name, used in (("all", sensor >= 0), ("without the fault", sound)):
        summary = fitted(used, times == times.min(), heat).summary
        spans = [f"{span.sensor}: {span.start[11:19]}-{span.end[11:19]}" for span in summary.strays]
        rows.append(
            [name, summary.hyperparameters["kappa"], summary.standard_errors["kappa"], " ".join(spans)]
        )
    show("The real rod: its diffusivity", ["readings", "kappa", "standard error", "faults"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(_PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--rod", type=Path, help="the readings of the real rod")
    given = parser.parse_args()
    parts = given.parts or (() if given.rod else _PARTS)
    for name, part in (("bar", bar), ("plate", plate), ("diffusivity", diffusivity)):
        if name in parts:
            part(given.seeds)
    if "cost" in parts:
        cost()
    if given.rod:
        rod(given.rod)


if __name__ == "__main__":
    main()

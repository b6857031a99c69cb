"""Mixed networks on real data, and along dense tracks: python -m benchmarks.maps.fleets [taiwan] [nantes] ...

Nothing is set but what each part names.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from fieldmesh.runner import run

from ..measure import FIELDMESH, measure_cpu, show
from .heaton import DATA

_REFERENCE = {"reference": {"kind": "reference"}}
_WORK = Path("out/bench").absolute()


def _predicted(train: pd.DataFrame, points: pd.DataFrame, **sections: object) -> pd.DataFrame:
    points.to_csv(_WORK / "points.csv", index=False)
    predict = {"points": str(_WORK / "points.csv")}
    return run(train, predict=predict, network={"agents": 1}, **sections).to_frame()


def _at_references(name: str, folds: list[tuple[pd.DataFrame, pd.DataFrame]], value: str, **sections) -> list:
    """With all sensors, and with the references alone."""
    both, alone = [], []
    for train, test in folds:
        points, trusted = test.drop(columns=value), train[train.kind == "reference"]
        both.append(_predicted(train, points, data={"value": value, **_REFERENCE}, **sections))
        alone.append(_predicted(trusted, points, data={"value": value}, **sections))
    truth, both, alone = np.concatenate([test[value] for _, test in folds]), pd.concat(both), pd.concat(alone)
    error, error_alone = (float(np.sqrt(np.mean((each["mean"] - truth) ** 2))) for each in (both, alone))
    covered = np.mean((both.reading_lower <= truth) & (truth <= both.reading_upper))
    return [name, error_alone, error, error / error_alone, f"{covered:.1%}"]


_AT_REFERENCES = ["data", "RMSE, references alone", "RMSE, all sensors", "ratio", "coverage"]


def taiwan() -> None:
    rows = []
    for number in (1, 2):
        table = pd.read_csv(DATA / "taiwan" / f"snapshot{number}.csv").drop(columns="rh")
        tests = [table[table.kind == "reference"][fold::5] for fold in range(5)]
        folds = [(table.drop(test.index), test[["lon", "lat", "pm25"]]) for test in tests]
        rows.append(_at_references(f"taiwan {number}", folds, "pm25"))
    show("A fifth of the references left out at a time", _AT_REFERENCES, rows)


def nantes() -> None:
    table, folds = pd.read_csv(DATA / "nantes" / "readings.csv").drop(columns="pm25").dropna(), []
    for _, own in table[table.kind == "reference"].groupby("sensor"):
        hours = own.assign(time=own.time.str[:13] + ":00:00").groupby("time", as_index=False)
        folds.append((table.drop(own.index), hours[["lon", "lat", "pm10"]].mean()))
    row = _at_references("nantes", folds, "pm10", time={"step": "1h"})
    show("Each reference left out, by the hour", _AT_REFERENCES, [row])


def antwerp() -> None:
    table, rows = pd.read_csv(DATA / "antwerp" / "no2.csv"), []
    for split in range(5):
        held, start = table[f"test{split}"] > 0, time.process_time()
        train, test = table.loc[~held, ["lon", "lat", "time", "value"]], table[held]
        found, truth = _predicted(train, test[["lon", "lat", "time"]], time={"step": "1h"}), test.value.values
        covered = np.mean((found.reading_lower <= truth) & (truth <= found.reading_upper))
        rows.append(
            [split, float(np.abs(found["mean"] - truth).mean()), 100 * covered, time.process_time() - start]
        )
    rows.append(["mean", *np.mean(rows, axis=0)[1:].tolist()])
    show("antwerp", ["split", "MAE", "coverage, %", "CPU seconds"], rows)


def jura() -> None:
    table, rows = pd.read_csv(DATA / "jura" / "metals.csv"), []
    held = table.split != "train"
    known = table.assign(Cd=table.Cd.mask(held), noise=np.random.default_rng(0).normal(size=len(table)))
    for others in ([], ["noise"], ["Ni", "Zn"], ["Ni", "Zn", "noise"]):
        data = {"value": "Cd", "secondary": others}
        found = _predicted(known[["x", "y", "Cd", *others]], table.loc[held, ["x", "y"]], data=data)
        rows.append(
            [", ".join(others) or "none", f"{np.abs(found['median'] - table.Cd[held].values).mean():.4f}"]
        )
    show("jura: cadmium", ["other quantities", "MAE of the median"], rows)


def _truth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 20 + 3 * np.sin(x / 900) * np.cos(y / 1100) + 2 * np.sin((x + y) / 2500)


def tracks() -> None:
    """Twenty vehicles wander over 10 km and read every second, each with an offset, and with noise of std 1."""
    rows = []
    for readings in (100_000, 1_000_000):
        random, each = np.random.default_rng(0), readings // 20
        heading = np.cumsum(0.05 * random.normal(size=(20, each)), axis=1)
        way = 1e4 * random.random((2, 20, 1)) + 8 * np.cumsum([np.cos(heading), np.sin(heading)], axis=2)
        (x, y), offsets = np.abs((way + 1e4) % 2e4 - 1e4).reshape(2, -1).round(1), random.normal(size=20)
        value = _truth(x, y) + (offsets - offsets.mean()).repeat(each) + random.normal(size=readings)
        times = pd.to_datetime(1.8e9 + np.tile(np.arange(each), 20), unit="s")
        columns = {
            "sensor": np.arange(20).repeat(each),
            "time": times,
            "x": x,
            "y": y,
            "value": value.round(2),
        }
        pd.DataFrame(columns).to_csv(_WORK / "tracks.csv", index=False)
        cost = measure_cpu(*FIELDMESH, "run", "tracks.csv", "--out=tracks", "--no-plot", cwd=_WORK)
        field = pd.read_csv(_WORK / "tracks" / "field.csv")
        rows.append(
            [readings, *cost, float(np.sqrt(np.mean((field["mean"] - _truth(field.x, field.y)) ** 2)))]
        )
    show("One map from dense tracks", ["readings", "CPU seconds", "MB", "RMSE"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (taiwan, nantes, antwerp, jura, tracks)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown: {', '.join(unknown)}. The parts are {', '.join(parts)}.")
    _WORK.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or parts:
        if name == "tracks" or (DATA / name).is_dir():
            parts[name]()
        else:
            print(f"\nSkipped {name}: there is no {DATA / name}. Set FIELDMESH_DATA.")

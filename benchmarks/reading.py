"""Reading tables: beside pandas, and how the time grows with the rows in each format."""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings

from .measure import show

_SENSORS = 1_000
_MOST_GROWTH = 13  # for ten times the rows


def log_of(rows: int) -> pd.DataFrame:
    random, sensor = np.random.default_rng(0), np.arange(rows) % _SENSORS
    return pd.DataFrame(
        {
            "sensor": np.char.add("S", np.arange(_SENSORS).astype(str))[sensor],
            "lon": random.uniform(5, 15, _SENSORS).round(5)[sensor],
            "lat": random.uniform(45, 55, _SENSORS).round(5)[sensor],
            "time": (np.datetime64("2021-01-01T00:00:00") + np.arange(rows) // _SENSORS * 600).astype(str),
            "value": random.normal(15, 5, rows).round(2),
        }
    )


def _geojson(log: pd.DataFrame, path: Path) -> None:
    points = ({"type": "Point", "coordinates": point} for point in log[["lon", "lat"]].to_numpy().tolist())
    records = log[["sensor", "time", "value"]].to_dict("records")
    features = [
        {"type": "Feature", "geometry": point, "properties": record}
        for point, record in zip(points, records, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def _wkt(log: pd.DataFrame, path: Path) -> None:
    points = "POINT (" + log["lon"].astype(str) + " " + log["lat"].astype(str) + ")"
    log.drop(columns=["lon", "lat"]).assign(geometry=points).to_csv(path, index=False)


def _geoeas(log: pd.DataFrame, path: Path) -> None:
    path.write_text(
        "Log\n3\nlon\nlat\nvalue\n" + log[["lon", "lat", "value"]].to_csv(sep=" ", index=False, header=False)
    )


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "CSV": lambda log, path: log.to_csv(path, index=False),
    "CSV, wide": lambda log, path: log.pivot(index="time", columns="sensor", values="value").to_csv(path),
    "CSV with WKT": _wkt,
    "GeoEAS": _geoeas,
    "JSON Lines": lambda log, path: log.to_json(path, orient="records", lines=True),
    "GeoJSON": _geojson,
    "Parquet": lambda log, path: log.to_parquet(path),
}


def _seconds(work: Callable[[], object]) -> float:
    """Of the processor; the least of three runs."""
    taken: list[float] = []
    for _ in range(3):
        start = time.process_time()
        work()
        taken.append(time.process_time() - start)
    return min(taken)


def _reading(form: str, rows: int, folder: Path) -> float:
    log = log_of(rows)
    _WRITERS[form](log, folder / "log")
    log[:_SENSORS].to_csv(folder / "sensors.csv", columns=["sensor", "lon", "lat"], index=False)
    settings = DataSettings(readings=("log",), sensors="sensors.csv" if "wide" in form else None)
    assert len(load_dataset(settings, folder, []).value) == rows
    return _seconds(lambda: load_dataset(settings, folder, []))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = _reading("CSV", 5_000_000, folder)
        theirs = _seconds(lambda: pd.read_csv(folder / "log", parse_dates=["time"]))
        show(
            "Five million rows of CSV",
            ["fieldmesh, s", "pandas, s", "ratio"],
            [[ours, theirs, ours / theirs]],
        )
        costs = {form: [_reading(form, rows, folder) for rows in (50_000, 500_000)] for form in _WRITERS}
    rows: list[list[object]] = [[form, few, many, many / few] for form, (few, many) in costs.items()]
    show("Ten times the readings", ["format", "50,000, s", "500,000, s", "growth"], rows)
    sys.exit(any(many > _MOST_GROWTH * few for few, many in costs.values()))


if __name__ == "__main__":
    main()

"""Averages over polygons beside dense block kriging: python -m benchmarks.maps.areas"""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fieldmesh.runner import estimate

from ..measure import show

_STAR = [
    (0.5 + radius * np.cos(angle), 0.5 + radius * np.sin(angle))
    for angle, radius in zip(np.linspace(0, 2 * np.pi, 14, endpoint=False), [0.45, 0.15] * 7, strict=True)
]
SHAPES = [
    shapely.box(0.1, 0.1, 0.9, 0.9) - shapely.box(0.3, 0.26, 0.7, 0.8) - shapely.box(0.14, 0.5, 0.22, 0.6),
    shapely.Polygon(_STAR) - shapely.Point(0.5, 0.5).buffer(0.08),
    shapely.MultiPoint([(0.2, 0.3), (0.6, 0.7), (0.95, 0.2)]).buffer(0.12)
    - shapely.box(0.55, 0.65, 0.6, 0.7),
    shapely.LineString([(0.1, 0.2), (0.4, 0.5), (0.6, 0.4), (0.9, 0.8)]).buffer(0.015),
    shapely.Polygon([(0.5, 0.5), (0.53, 0.505), (0.51, 0.54)]),
]
MODELS = [("spherical", 0.4, 0.1), ("askey", 3.0, 0.001), ("wendland", 0.3, 0.01), ("spherical", 0.06, 1.0)]
LAYOUTS = [(40, "even"), (400, "even"), (400, "in towns"), (2_500, "even")]
_SIDE = 400  # of the oracle's lattice


def _sensors(count: int, layout: str) -> tuple[Any, Any]:
    random = np.random.default_rng(count)
    positions = random.random((count, 2))
    if layout == "in towns":
        positions = positions[random.integers(0, 8, count)] + random.normal(0, 0.03, (count, 2))
    return positions, 10 + np.sin(7 * positions[:, 0]) * np.cos(5 * positions[:, 1])


def _averages(positions: Any, readings: Any, shapes: list[Any], **sections: Any) -> Any:
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in shapes]
    predict = {"grid": 2, "areas": {"type": "FeatureCollection", "features": features}}
    network = {"agents": 4, "processes": 1}
    return estimate(positions, readings, predict=predict, network=network, **sections).areas


def _errors(count: int, layout: str, oracle: Any) -> list[list[object]]:
    """The worst over all shapes and models, for each method."""
    positions, field = _sensors(count, layout)
    errors: dict[str, list[Any]] = {"exact": [], "neighbours": []}
    for family, support, variance in MODELS:
        kernel, noise = {"family": family, "variance": 1.0, "support": support}, {"variance": variance}
        readings = field[:, None] + np.random.default_rng(1).normal(0, variance**0.5, (count, 1))
        dense = [
            oracle.block(kernel, noise, positions, readings, shape.__geo_interface__, _SIDE)
            for shape in SHAPES
        ]
        mean, std = np.transpose(dense)
        for method, found in errors.items():
            table = _averages(
                positions, readings, SHAPES, kernel=kernel, noise=noise, solver={"method": method}
            )
            found += np.abs(
                [table.mean / mean - 1, (table.mean - mean) / std, table.std / std - 1]
            ).T.tolist()
    return [
        [f"{count:,}, {layout}", method, *(f"{worst:.3%}" for worst in np.max(found, axis=0))]
        for method, found in errors.items()
    ]


def main() -> None:
    sys.path.append(str(Path(__file__).parents[2] / "tests/oracles"))
    oracle = import_module("area_oracle")
    rows = [row for count, layout in LAYOUTS for row in _errors(count, layout, oracle)]
    show("The largest error", ["sensors", "method", "mean", "mean, in stds", "std"], rows)


if __name__ == "__main__":
    main()

import numpy as np
import pytest

from fieldmesh.model.field import Field
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.result import Result, SensorTable, Summary


@pytest.fixture(scope="session")
def grid():
    """Points with the first axis varying fastest."""

    def points(*axes):
        return np.column_stack([axis.ravel(order="F") for axis in np.meshgrid(*axes, indexing="ij")]).astype(
            float
        )

    return points


@pytest.fixture
def result_at():
    """A result whose mean is lopsided, x + 100 y, with three sensors of which the second is suspect."""

    def result(coordinates, *, geographic=False, ids=("a", "b", "c"), **summary):
        points = Sites.of(coordinates, geographic=geographic)
        mean = points.coordinates @ [1.0, 100.0, 1e4][: len(points.axes)]
        std = np.linspace(0.1, 0.7, len(points))
        field = Field(points, mean / 3, mean, std, std / 2, std * 2, mean - 1.96 * std, mean + 1.96 * std)
        rows, ones = np.array([0, len(points) // 2, len(points) - 1]), np.ones(3)
        sensors = SensorTable(
            ids=ids,
            sites=points[rows],
            count=np.array([1, 2, 30]),
            average=mean[rows],
            **dict.fromkeys(("mu", "z_ml", "mean", "std", "loo_mean", "loo_std"), ones / 3),
            score=np.array([0.5, 9.0, np.nan]),
            suspect=np.array([False, True, False]),
            used=ones > 0,
        )
        counts = dict.fromkeys(("sensors_used", "agents", "rounds", "messages", "bytes"), 3)
        lists = {
            name: [] for name in ("fitted", "lost_agents", "lost_sensors", "suspects", "left_out", "warnings")
        }
        tables = {name: {} for name in ("hyperparameters", "standard_errors", "kernel", "noise")}
        keys = {
            "converged": True,
            "partial": False,
            "scale": "linear",
            **counts,
            **lists,
            **tables,
            **summary,
        }
        return Result(field, sensors, Summary.model_construct(**keys))

    return result

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from fieldmesh.model.field import AtPoints
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.settings import TransformSettings
from fieldmesh.model.transform import Transform
from fieldmesh.runner.result import Result, SensorTable, Summary

ROOT = Path(__file__).parent.parent

# So that an assertion which fails in a helper says what it saw, as one in a test does.
_HELPERS = [path.stem for folder in ("helpers", "oracles") for path in (ROOT / "tests" / folder).glob("*.py")]
pytest.register_assert_rewrite(*_HELPERS, "virtual")
pytest_plugins = ["browsing"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and the programs that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Else each full collection goes through all tests and libraries, and stalls the nodes that are running."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """A test with its own rules for warnings answers only for its own garbage."""
    if item.get_closest_marker("filterwarnings"):
        gc.collect()
    return (yield)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """As every host of agents does, so that results can be compared bit for bit."""
    import scipy.linalg  # noqa: F401  (the limit covers only libraries that are loaded)

    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets. In CI it must be there."""
    folder = Path(os.environ.get("FIELDMESH_DATA", ROOT.parent / "shared" / "data")).absolute()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set FIELDMESH_DATA")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Runs `fieldmesh` with these arguments in the test's own folder."""

    def call(*arguments, timeout=180):
        command = [sys.executable, "-m", "fieldmesh.runner.cli", *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout, check=False
        )

    return call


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
        field = Transform(TransformSettings()).field(
            points, AtPoints(mean / 3, mean, std, std / 2, std * 2).pack()
        )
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

"""A job of the table of times by another Python tool, which fits its own kernel. Argument: its module.

The columns of readings.csv say which job it is. It writes peer.csv.
Each function imports its tool, so that no tool pays for another's import.
"""

import sys

import numpy as np


def read(name):
    """A dict of columns. Times become hours."""
    table = np.genfromtxt(name, delimiter=",", names=True, dtype=None, encoding="utf-8")
    columns = {column: np.ascontiguousarray(table[column]) for column in table.dtype.names}
    if "time" in columns:
        columns["time"] = (columns["time"].astype("datetime64[h]") - np.datetime64("2026-01-01")).astype(
            float
        )
    return columns


def places(table):
    return np.column_stack([table[name] for name in ("time", "x", "y") if name in table])


def by_gpboost(readings, points):
    import gpboost

    kernel, groups, new_groups = {"cov_function": "exponential"}, {}, {}
    if "time" in readings:
        kernel = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5}
    if "sensor" in readings:
        groups, new_groups = (
            {"group_data": readings["sensor"]},
            {"group_data_pred": np.full(len(points["x"]), -1)},
        )
    model = gpboost.GPModel(
        gp_coords=places(readings), gp_approx="vecchia", num_neighbors=20, **kernel, **groups
    )
    model.fit(y=readings["value"], X=np.ones((len(readings["x"]), 1)))
    constant = np.ones((len(points["x"]), 1))
    found = model.predict(gp_coords_pred=places(points), X_pred=constant, predict_var=True, **new_groups)
    return found["mu"], found["var"]


def by_pykrige(readings, points):
    from pykrige.ok import OrdinaryKriging

    kriging = OrdinaryKriging(readings["x"], readings["y"], readings["value"], "exponential")
    return kriging.execute("points", points["x"], points["y"])


def by_gstools(readings, points):
    import gstools

    model = gstools.Exponential(dim=2)
    model.fit_variogram(*gstools.vario_estimate(places(readings).T, readings["value"]))
    # Its default, the pseudo-inverse, would be several times slower.
    return gstools.krige.Ordinary(model, places(readings).T, readings["value"], pseudo_inv=False)(
        places(points).T
    )


def by_verde(readings, points):
    """Its splines give no variance."""
    import verde

    spline = verde.SplineCV().fit((readings["x"], readings["y"]), readings["value"])
    return spline.predict((points["x"], points["y"])), np.full(len(points["x"]), np.nan)


def by_sklearn(readings, points):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(nu=0.5) + kernels.WhiteKernel()
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(places(readings), readings["value"])
    mean, std = model.predict(places(points), return_std=True)
    return mean, std**2


TOOLS = {
    "gpboost": by_gpboost,
    "pykrige": by_pykrige,
    "gstools": by_gstools,
    "verde": by_verde,
    "sklearn": by_sklearn,
}
answer = TOOLS[sys.argv[1]](read("readings.csv"), read("points.csv"))
np.savetxt("peer.csv", np.column_stack(answer), delimiter=",", header="mean,variance", comments="")

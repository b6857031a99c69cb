"""The standard job by PyKrige. Arguments: variance, support, noise, output file."""

import sys

import numpy as np
from pykrige.ok import OrdinaryKriging

variance, support, noise = map(float, sys.argv[1:4])
readings, points = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("readings.csv", "points.csv"))
model = {"psill": variance, "range": support, "nugget": noise}
mean, var = OrdinaryKriging(*readings.T, "spherical", model).execute("points", *points.T)
np.savetxt(sys.argv[4], np.column_stack([mean, var]), delimiter=",", header="mean,var", comments="")

"""The standard job by GSTools. Arguments: variance, support, noise, output file."""

import sys

import gstools
import numpy as np

variance, support, noise = map(float, sys.argv[1:4])
readings, points = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("readings.csv", "points.csv"))
model = gstools.Spherical(dim=2, var=variance, len_scale=support, nugget=noise)
# Its default, the pseudo-inverse, would be several times slower.
kriging = gstools.krige.Ordinary(model, readings[:, :2].T, readings[:, 2], pseudo_inv=False)
mean, var = kriging(points.T)
np.savetxt(sys.argv[4], np.column_stack([mean, var]), delimiter=",", header="mean,var", comments="")

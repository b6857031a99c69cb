"""Fits and predicts with GPBoost. Arguments: readings, points, output file. Both files start with x and y."""

import sys

import gpboost
import numpy as np

readings, points = (np.loadtxt(name, delimiter=",", skiprows=1) for name in sys.argv[1:3])
# GPBoost reads a slice of columns as if it were contiguous, and then predicts nonsense.
places, values, wanted = map(np.ascontiguousarray, (readings[:, :2], readings[:, 2], points[:, :2]))
model = gpboost.GPModel(gp_coords=places, cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
model.fit(y=values, X=np.ones((len(values), 1)))
found = model.predict(gp_coords_pred=wanted, X_pred=np.ones((len(wanted), 1)), predict_var=True)
table = np.column_stack([found["mu"], np.sqrt(found["var"])])
np.savetxt(sys.argv[3], table, delimiter=",", header="mean,std_reading", comments="")

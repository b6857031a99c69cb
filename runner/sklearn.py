"""fieldmesh as a scikit-learn regressor. It needs the `sklearn` extra."""

# scikit-learn ships no types.
# pyright: basic

from typing import Any, Self

import numpy as np

from ..model.extras import require_extra
from .api import estimate

require_extra("sklearn", "FieldRegressor")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class FieldRegressor(RegressorMixin, BaseEstimator):
    """Kriging with a fitted kernel, scale and band. After `fit`, `result_` is the run's `Result`.

    Args:
        coordinates: How many of the first columns of X are coordinates: 1, 2 or 3. The others are covariates of a
            linear mean. Default: all of up to three columns, and else two.
        geographic: Whether the first two are longitude and latitude.
        settings: Further keywords of `estimate`, such as {"kernel": {"family": "matern32"}}.
    """

    def __init__(
        self, coordinates: int | None = None, geographic: bool = False, settings: dict[str, Any] | None = None
    ) -> None:
        self.coordinates, self.geographic, self.settings = coordinates, geographic, settings

    def fit(self, X: Any, y: Any, ids: Any = None, reference: Any = None) -> Self:
        """Each row of X is a place, and y has its reading.

        Args:
            ids: The sensor of each row. One with several places moves, and keeps its offset. Default: one for each row.
            reference: True in the rows of sensors to trust. The others are calibrated against those.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        positions, covariates = self._split(X)
        options: dict[str, Any] = {"network": {"agents": 1}, **(self.settings or {})}
        if ids is not None:
            options["ids"] = np.asarray(ids).tolist()
        if reference is not None:
            options["reference"] = np.asarray(reference, dtype=bool)
        if covariates:
            options["point_covariates"] = {name: column[:0] for name, column in covariates.items()}
            options["mean"] = {"covariates": list(covariates), **options.get("mean", {})}
        self.result_ = estimate(
            positions, y, positions[:0], geographic=self.geographic, covariates=covariates, **options
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The field's expected value at each row of X, and with `return_std` also its std."""
        check_is_fitted(self)
        field = self.result_.predict(*self._split(validate_data(self, X, dtype=np.float64, reset=False)))
        return (field.mean, field.std) if return_std else field.mean

    def _split(self, table: Any) -> tuple[Any, dict[str, Any]]:
        width = table.shape[1]
        count = self.coordinates or (width if width <= 3 else 2)
        return table[:, :count], {f"column_{at}": table[:, at] for at in range(count, width)}

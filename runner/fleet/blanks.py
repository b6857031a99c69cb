"""Points that lack a covariate keep their rows, with empty cells."""

from dataclasses import fields, replace

import numpy as np

from ...model.arrays import Indices
from ..result import Result


def blanked(result: Result, blank: Indices | None) -> Result:
    """The result with NaN at these points, in each step of time."""
    field = result.field
    if blank is None or not len(field.mean):
        return result
    steps = len(result.steps) if result.steps is not None and result.each_step else 1
    empty = np.tile(np.isin(np.arange(len(field.mean) // steps), blank), steps)
    names = [one.name for one in fields(field) if one.name not in ("points", "time")]
    values = {name: np.where(empty, np.nan, getattr(field, name)) for name in names}
    return replace(result, field=replace(field, **values))

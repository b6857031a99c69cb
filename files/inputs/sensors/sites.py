"""Each sensor's place, with its covariates. A sensor that lacks any of it is left out."""

from collections.abc import Collection, Sequence

import numpy as np

from ....model.arrays import Mask, Vector
from ....model.errors import InputError
from ....model.geometry.sites import Sites
from ....model.notices.files import some
from ..account import Account
from .identity import Identified
from .mentions import settle_covariate

_TWO_VALUES = "A covariate describes a place, so it must be the same in all rows of a sensor."


def per_sensor(name: str, found: Identified, advice: str) -> Vector:
    """A fact about each sensor. The levels of a profile share what the list says of their station."""
    if found.station is None:
        return settle_covariate(name, found.mentions, found.ids, advice)
    lists, logs = ([one for one in found.mentions if one.is_list == wanted] for wanted in (True, False))
    count = max(int(one.sensor.max(initial=0)) for one in lists) + 1 if lists else 0
    names = dict(zip(found.station.tolist(), found.ids, strict=True))
    stations = [names.get(one, "") for one in range(max(count, int(found.station.max()) + 1))]
    own = settle_covariate(name, logs, found.ids, advice)
    return np.where(np.isnan(own), settle_covariate(name, lists, stations, advice)[found.station], own)


def sites_of(
    found: Identified,
    axes: tuple[str, ...],
    covariates: Sequence[str],
    optional: Collection[str],
    account: Account,
) -> tuple[Sites, Mask]:
    """Every sensor's place, and whether all of it is known."""
    columns = {name: per_sensor(name, found, _TWO_VALUES) for name in covariates}
    needed = {f'"{name}"': column for name, column in columns.items() if name not in optional}
    placed = np.ones(len(found.ids), bool)
    for what, column in {"position": found.coordinates.sum(axis=1), **needed}.items():
        lacking = placed & np.isnan(column)
        placed &= ~lacking
        for source in found.mentions if lacking.any() else ():
            if found.station is None or not source.is_list:
                names = some([found.ids[sensor] for sensor in np.flatnonzero(lacking).tolist()])
                account.skip(
                    source.table,
                    np.append(lacking, False)[source.sensor],
                    f"of sensors with no {what}: {names}",
                )
    if not placed.any():
        raise InputError(f"no sensor is left. {' '.join(account.warnings)}")
    return Sites(found.coordinates, axes, columns), placed

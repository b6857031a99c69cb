"""Whether a column parts the sensors into classes that disagree, as cheap sensors and references do.

The test for faults may blame the few for differing from the many, and the fit then goes without them. So this takes all
sensors, under a plane and a rough kernel: there, a class that merely has a region to itself does not differ.
"""

import math
from collections.abc import Mapping

import numpy as np

from ...model.arrays import Indices, Vector
from ...model.fitting.likelihood import Candidates, gram_of_sums
from ...model.fitting.rows import FINE
from ...model.fitting.search import Batch
from ...model.geometry.distances import diameter
from ...model.geometry.roster import Membership
from ...model.kernels import FAMILIES, Covariance, Term
from ...model.notices import places as notices
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ..census import take_census
from ..network.neighbourhood import Neighbourhood
from .covariates import FEWEST_SPARE, price
from .scoring import SensorRows

_NOISE = 0.05  # of the rough kernel's variance
_MATTERS = 0.25  # of the sensors' std: in a large network, any difference is significant
_SAMPLE = 200  # sensors, whose levels show what is wild


async def of_classes(net: Neighbourhood, observed: Observations, faults: Indices) -> list[Notice]:
    """A notice of a class that disagrees; or else of references that were taken for faults.

    Args:
        observed: In the readings' unit.
        faults: The sensors that have any, as places in the roster.
    """
    if not any(map(Membership.named, net.layout.sites.covariates)):
        return []
    net, observed, *_ = await take_census(net, observed.of_quantity(0), whole=False)
    layout = net.layout
    columns = {
        membership: column
        for name, column in layout.sites.covariates.items()
        if (membership := Membership.named(name)) and 0 < column.sum() < len(column)
    }
    if columns and (found := await _surest_difference(net, observed, columns)):
        return [found]
    for membership, column in columns.items():
        blamed = np.intersect1d(layout.sensors[column > 0], faults).tolist()
        if membership.trusted and blamed:
            ids = [layout.roster.sensors[sensor] for sensor in blamed]
            return [notices.references_blamed(membership.column, membership.cell, ids[:50])]
    return []


async def _surest_difference(
    net: Neighbourhood, observed: Observations, columns: Mapping[Membership, Vector]
) -> Notice | None:
    """Of the class that is surest to differ from the sensors around it, if any is."""
    layout = net.layout
    if len(layout) <= FEWEST_SPARE or not (span := diameter(layout.tree)):
        return None
    level, spread = await _tamed(net, observed.medians()[1])
    if not spread:
        return None
    ones = np.ones(len(net.own))
    slopes = (layout.positions[net.own] - layout.positions[0]) / span
    table = np.column_stack([ones, slopes, *(column[net.own] for column in columns.values()), level / spread])
    rows = SensorRows(net, Observations.by_sensor(ones, level, 0 * ones, 0 * ones), table, noiseless=False)
    rough = Covariance((Term(1.0, FAMILIES["exponential"], span),), _NOISE)
    batch = Batch(Candidates([[rough]], 1.0), FINE, None)
    total, fixed = (
        await net.sum((await rows.likelihood_for(batch)).sums(batch.candidates)),
        1 + slopes.shape[1],
    )
    count, gram = gram_of_sums(total, fixed + len(columns))
    of_plane = np.linalg.pinv(gram[:fixed, :fixed], 1e-9, hermitian=True) @ gram[:fixed, fixed:]
    gram = gram[fixed:, fixed:] - gram[fixed:, :fixed] @ of_plane
    difference = gram[:-1, -1] / np.maximum(gram.diagonal()[:-1], 1e-100)
    explained = difference * gram[:-1, -1] * (np.abs(difference) > _MATTERS)
    best = int(np.argmax(explained))
    if explained[best] <= gram[-1, -1] * (1 - math.exp(-price(count, len(columns)) / (count - fixed))):
        return None
    membership, column = list(columns.items())[best]
    return notices.classes_disagree(*membership, sensors=int(column.sum()), higher=bool(difference[best] > 0))


async def _tamed(net: Neighbourhood, level: Vector) -> tuple[Vector, float]:
    """The own sensors' levels about the network's median, with the wild ones drawn in; and the std of all."""
    stride = 1 + len(net.layout) // _SAMPLE
    sample, chosen = np.zeros(math.ceil(len(net.layout) / stride)), net.own % stride == 0
    sample[net.own[chosen] // stride] = level[chosen]
    sample = await net.sum(sample)
    low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9], method="nearest")
    ends = 2 * low - high, 2 * high - low
    return level.clip(*ends) - middle, float(sample.clip(*ends).std())

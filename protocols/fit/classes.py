"""Whether a column parts the sensors into classes that disagree, as cheap sensors and references do.

The test for faults may blame the few for differing from the many, and the fit then goes without them. So this takes all
sensors, under a plane and a rough kernel: there, a class that merely has a region to itself does not differ.
"""

import math
from collections.abc import Mapping

import numpy as np

from ...model.arrays import Indices, Matrix, Vector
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
    total = await net.sum((await rows.likelihood_for(batch)).sums(batch.candidates))
    count, gram = gram_of_sums(total, table.shape[1] - 1)
    plane = list(range(1 + slopes.shape[1]))
    place = {membership: at for at, membership in enumerate(columns, len(plane))}
    with_references = {membership.column for membership in columns if membership.trusted}
    found: list[tuple[bool, float, Membership, float]] = []
    for membership, at in place.items():
        if membership.column in with_references and not membership.trusted:
            continue
        # A third class, which differs in its own way, would else pass for noise.
        fixed = [*plane, *(place[other] for other in place if other.column == membership.column)]
        fixed.remove(at)
        (own, shared), (_, squares) = _left_by(gram, fixed, [at, -1]).tolist()
        if own <= 1e-9 * gram[at, at] or abs(shared / own) <= _MATTERS:
            continue
        gain = (count - len(fixed)) * -math.log(max(1 - shared**2 / own / squares, 1e-100))
        if gain > price(count, len(columns)):
            found.append((membership.trusted, gain, membership, shared / own))
    if not found:
        return None
    *_, membership, difference = max(found)
    return notices.classes_disagree(
        *membership, sensors=int(columns[membership].sum()), higher=difference > 0
    )


def _left_by(gram: Matrix, fixed: list[int], wanted: list[int]) -> Matrix:
    """The products of the `wanted` columns, once the `fixed` ones have explained what they can."""
    across = gram[np.ix_(fixed, wanted)]
    return (
        gram[np.ix_(wanted, wanted)] - across.T @ np.linalg.pinv(gram[np.ix_(fixed, fixed)], 1e-10) @ across
    )


async def _tamed(net: Neighbourhood, level: Vector) -> tuple[Vector, float]:
    """The own sensors' levels about the network's median, with the wild ones drawn in; and the std of all."""
    stride = 1 + len(net.layout) // _SAMPLE
    sample, chosen = np.zeros(math.ceil(len(net.layout) / stride)), net.own % stride == 0
    sample[net.own[chosen] // stride] = level[chosen]
    sample = await net.sum(sample)
    low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9], method="nearest")
    ends = 2 * low - high, 2 * high - low
    return level.clip(*ends) - middle, float(sample.clip(*ends).std())

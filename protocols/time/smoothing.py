"""Any agent answers for any place and time: it fetches the cells that a patch reads, and runs the smoother."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Array, Indices, Matrix, runs
from ...model.errors import PeerError
from ...model.field import AtPoints
from ...model.geometry.sites import Sites
from ...model.time.biases import Biases, find_biases
from ...model.time.cells import CellValues
from ...model.time.kalman import StepCells, smooth
from ...model.time.patches import Portion
from ...model.time.process import Process
from ...model.time.readout import Gamma, Outlook, Readout
from ...model.time.series import AtCells
from ..messages import CellReply, ZQuery
from ..network.mailbox import Fanout
from ..prediction import box_of
from .estimate import Chronicle

_FIELDS = 4  # of a cell as it travels: count, average, error, and 1 if it strayed
_CELLS_IN_A_REPLY = 2_000_000
_MOMENTS_AT_ONCE = 5_000


class Question(NamedTuple):
    """`moments` are places with one step each. `points` and `sensors`, of the roster, get all the chronicle's."""

    moments: Sites
    steps: Indices
    points: Sites
    sensors: Indices


@dataclass(eq=False)
class Smoothed:
    """`at_cells` has packed `AtCells`, and the two before it packed `AtPoints`."""

    at_moments: Matrix
    at_points: Array  # steps × points
    at_cells: Array  # sensors × steps
    prior_mean: Array  # of each sensor
    biases: Matrix  # packed `Biases` of each
    parameters: Gamma | None = None  # where one filter took all sensors


def reply_with_cells(chronicle: Chronicle, query: ZQuery) -> CellReply:
    own, history, timeline = chronicle.net.own, chronicle.history, chronicle.timeline
    rows = np.searchsorted(own, query.sensors)
    if not len(rows) or rows.max() >= len(own) or (own[rows] != query.sensors).any():
        raise PeerError("the query is for sensors that this agent does not own")
    if len(rows) * len(timeline) > _CELLS_IN_A_REPLY:
        raise PeerError("the query is for more cells than a reply holds")
    asked = np.isin(history.sensor, rows)
    history, strayed = history.where(asked), chronicle.verdict.strayed[asked]
    cells = np.column_stack([history.count, history.average, history.error, strayed.astype(np.float64)])
    values = history.spread(cells, rows, timeline.first + np.arange(len(timeline)))
    return CellReply(epoch=query.epoch, request=query.request, values=values)


async def answer_question(chronicle: Chronicle, request: int, question: Question) -> Smoothed:
    layout, patches, steps = chronicle.net.layout, chronicle.patches, len(chronicle.steps)
    sites = layout.roster.sites[question.sensors]
    places = _places(layout.sensors, question.sensors)
    of_sensors = patches.of_places(layout.space.positions(sites))
    of_sensors[places >= 0] = patches.of_sensor[places[places >= 0]]
    found = Smoothed(
        np.zeros((len(question.moments), AtPoints.width())),
        np.zeros((steps, len(question.points), AtPoints.width())),
        np.zeros((len(sites), steps, AtCells.width())),
        np.zeros(len(sites)),
        np.zeros((len(sites), Biases.width())),
    )
    moments, points = (
        patches.shares(layout.space.positions(each)) for each in (question.moments, question.points)
    )
    sensors, none = dict(runs(of_sensors)), Portion(of_sensors[:0], np.zeros(0))
    for patch in sorted({*moments, *points, *sensors}):
        reads = patches.reads(patch)
        sweep = Sweep(chronicle, reads, await fetch_cells(chronicle, request, reads))
        sweep.fill(
            question,
            found,
            moments.get(patch, none),
            points.get(patch, none),
            sensors.get(patch, none.places),
        )
    return found


def _places(rising: Indices, wanted: Indices) -> Indices:
    """Where each stands, or −1."""
    places = np.minimum(np.searchsorted(rising, wanted), len(rising) - 1)
    return np.where(rising[places] == wanted, places, -1)


async def fetch_cells(chronicle: Chronicle, request: int, sensors: Indices) -> Array:
    """The cells of these sensors: sensors × steps × fields."""
    net, steps = chronicle.net, len(chronicle.timeline)
    cells, size = np.empty((len(sensors), steps, _FIELDS)), _CELLS_IN_A_REPLY // steps
    for first in range(0, len(sensors), size):
        places = {
            agent: first + rows for agent, rows in runs(net.layout.owner[sensors[first : first + size]])
        }
        queries = {
            agent: ZQuery(epoch=net.mailbox.epoch, request=request, sensors=sensors[rows])
            for agent, rows in places.items()
        }
        if net.me in queries:
            cells[places[net.me]] = reply_with_cells(chronicle, queries.pop(net.me)).values
        for agent, route in net.mesh.routes(net.me, queries).items():
            Fanout([route]).send(queries[agent], net.mailbox.out)
        shapes = [(len(places[agent]), steps, _FIELDS) for agent in queries]
        replies = await net.mailbox.collect(box_of(request), list(queries), CellReply, shapes)
        for agent, reply in zip(queries, replies, strict=True):
            cells[places[agent]] = reply.values
    return cells


class Sweep:
    """One run of the smoother, over the sensors that a patch reads."""

    def __init__(self, chronicle: Chronicle, reads: Indices, cells: Array) -> None:
        self._chronicle, self._cells = chronicle, cells
        layout = chronicle.net.layout
        self._reads = layout.sensors[reads]
        self.process = Process(chronicle.law, layout.sites[reads])
        self._guess = chronicle.law.guess(self.process.sensors)
        self._leave_out = chronicle.model.settings.suspects.leave_out
        count, error = cells[..., 0], cells[..., 2]
        usual_error = np.einsum("ij,ij->i", count, error) / np.maximum(np.count_nonzero(count, axis=1), 1)
        self._of_reading = chronicle.law.noise + usual_error

    def fill(
        self, question: Question, found: Smoothed, moments: Portion, points: Portion, sensors: Indices
    ) -> None:
        """Add this patch's part. A blend's std is at most the blend of the stds, so those are blended too."""
        chronicle, process = self._chronicle, self.process
        due = dict(runs(question.steps[moments.places]))
        first, last = min([chronicle.steps[0], *due]), max([chronicle.steps[-1], *due])
        limits.require(last - first + 1, limits.STEPS, "steps up to the times asked for", "Are they right?")
        asked, size = question.sensors[sensors], len(points.places)
        places = question.points[points.places].followed_by(chronicle.net.layout.roster.sites[asked])
        columns = _places(self._reads, asked)
        heard = np.flatnonzero(columns >= 0)
        found.biases[sensors[heard]] = self._biases(columns[heard])
        parameters, outlook = None, None
        for number, belief in smooth(process, last - first + 1, lambda at: self.observed(first + at)):
            step = first + number
            if parameters is None or outlook is None:
                parameters = Gamma(process, belief, flat=chronicle.patches.exact)
                outlook = Outlook(process, parameters, places)
            wanted = len(places) > 0 and step in chronicle.steps
            if not wanted and step not in due:
                continue
            readout = Readout(process, parameters, belief)
            for first_row in range(0, len(due.get(step, ())), _MOMENTS_AT_ONCE):
                batch = due[step][first_row : first_row + _MOMENTS_AT_ONCE]
                values = Outlook(process, parameters, question.moments[moments.places[batch]]).at(readout)
                found.at_moments[moments.places[batch]] += moments.weight[batch, None] * values
            if wanted:
                values, column = outlook.at(readout), step - chronicle.steps[0]
                found.at_points[column, points.places] += points.weight[:, None] * values[:size]
                at = AtPoints.unpack(values[size:])
                found.prior_mean[sensors] = at.prior_mean
                found.at_cells[sensors, column] = self._at_cells(readout, at, column, heard, columns[heard])
        found.parameters = parameters if chronicle.patches.exact else None

    def observed(self, step: int) -> StepCells:
        column = step - self._chronicle.timeline.first
        count, average, error, strayed = self._cells_at(column).T
        sensors = np.flatnonzero(count * (1 - strayed) if self._leave_out else count)
        noise = CellValues(count, average, error).noise(self._chronicle.law.noise)
        return StepCells(sensors, (average - self._guess)[sensors], noise[sensors])

    def _biases(self, rows: Indices) -> Matrix:
        law, (count, average, _, strayed) = self._chronicle.law, np.moveaxis(self._cells, -1, 0)
        positions, residual = law.space.positions(self.process.sensors), average - self._guess[:, None]
        return find_biases(law, positions, residual, count > 0, count * (1 - strayed) > 0, rows)

    def _cells_at(self, column: int) -> Matrix:
        inside = 0 <= column < self._cells.shape[1]
        return self._cells[:, column] if inside else np.zeros((len(self._cells), _FIELDS))

    def _at_cells(self, readout: Readout, at: AtPoints, column: int, heard: Indices, rows: Indices) -> Matrix:
        """A sensor with no readings is answered as a new one."""
        cells = np.zeros((len(at.mean), _FIELDS))
        filled, filled_std = at.mean.copy(), at.std_reading.copy()
        cells[heard] = self._cells_at(column)[rows]
        mean, variance = readout.readings(rows)
        filled[heard] = self._guess[rows] + mean
        filled_std[heard] = np.sqrt(variance + self._of_reading[rows])
        count, average, _, strayed = cells.T
        return AtCells(count, average, strayed, at.mean, at.std, filled, filled_std).pack()

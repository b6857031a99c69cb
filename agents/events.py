"""What a host gives an agent, and what it gets back. Agents and sensors are named by their place in the roster."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from pydantic import Field

from ..model.notices.notice import Notice
from ..model.outliers import FieldEvent
from ..model.schema import Floats, Integers, Record
from ..model.settings import TransformSettings
from ..protocols.messages import Amendment, Count, Failure, Message, News, SensorChange, Summaries
from ..protocols.network.mailbox import Iterate, Progress, Send, SetAlarm

UNKNOWN = -1e300  # a covariate that a reading lacks: no stored format holds a NaN


def _none() -> Integers:
    return np.zeros(0, dtype=np.int64)


class Observe(Record):
    """Readings of the agent's own sensors. They count from the next epoch on. A window needs their times."""

    sensors: Integers
    values: Floats
    times: Floats | None = None
    replace: bool = False  # the agent drops all that it held before
    errors: Floats | None = None  # each reading's own std, in its unit
    censored: Integers | None = None  # 1 where it is at or below a limit of detection, which is its value
    positions: Floats | None = None  # a row of coordinates for each. By default, its sensor's in the roster.
    covariates: dict[str, Floats] = Field(default_factory=dict[str, Floats])  # see `reading_covariates`
    quantities: Integers | None = None  # 0 for the one that is mapped, then as in `calibration.quantities`


class Delivery(NamedTuple):
    peer: int
    message: Message


class LinkChange(Record):
    peer: Count
    up: bool


class Timer(Record):
    """Due a short while after `Agent.unsettled` turns true. The pause lets news of one fault travel together."""


class Alarm(Record):
    """The time of a `SetAlarm` is up."""

    epoch: Count
    number: Count


class Renew(Record):
    """Have the whole network estimate again, on readings with as_of − window ≤ time < as_of."""

    as_of: float | None = None


class Poll(Renew):
    """With `share`: also have every agent write its records again."""


class Deadline(Record):
    """Stop waiting: with `share` for the others' records of this window, and else in an algorithm that is stuck."""


class Amend(Record):
    """With `share`: changes to the agent's own sensors."""

    changes: tuple[SensorChange, ...]


class Amended(Record):
    """With `share`: how the roster differs from the deployed one, as far as the agent knows."""

    changes: tuple[SensorChange, ...]


class Areas(Record):
    """Polygons as nodes, one after the other. From `rows` on, the fields are the asker's own notes."""

    coordinates: Floats
    covariates: dict[str, Floats]
    shares: Floats  # of its area, for each node
    sizes: Integers  # the number of nodes, for each area
    spacings: Floats
    rows: Integers
    names: tuple[str, ...]
    covered: Floats  # the share that has all covariates, and so has nodes


class Placing(Record):
    """Sensors to add or to spare. The first `aims` places should be known better, and the others are candidates."""

    action: Literal["add", "remove"]
    count: Count
    coordinates: Floats
    covariates: dict[str, Floats]
    aims: Count


class Ask(Record):
    """Ask for the field at points and at sensors. `request` must be new. `rows` is the asker's own note."""

    request: Count
    coordinates: Floats
    covariates: dict[str, Floats] = Field(default_factory=dict[str, Floats])
    sensors: Integers = Field(default_factory=_none)
    rows: Integers = Field(default_factory=_none)
    times: Floats | None = None  # with [time]: of each point; by default the last reading's
    each_step: bool = False  # with [time]: the points at every step as well
    ahead: Count = 0  # with [time] on a live node: steps past the present one
    areas: Areas | None = None  # instead of points and sensors
    placing: Placing | None = None  # likewise


class Epoch(Record):
    """The view changed, and all work of the last epoch was dropped."""

    key: Count
    number: Count


class Estimate(Record):
    """The outcome of the ML step: the same at every agent of one piece of the network."""

    epoch: Count
    number: Count
    as_of: float | None
    converged: bool
    hyperparameters: dict[str, float]
    standard_errors: dict[str, float | None]
    transform: TransformSettings  # that it used. Reports and answers are on this scale.
    kernel: dict[str, Any]
    noise: dict[str, float]
    fitted: tuple[str, ...]
    sensors_used: Count
    lost_agents: tuple[Count, ...]
    notices: tuple[Notice, ...]
    time: dict[str, Any] | None = None  # the [time] section, with its terms
    steps: tuple[int, int] | None = None  # the first one's number, and one past the last's
    method: Literal["exact", "neighbours"] = "exact"
    structure: bool = True  # false where the fit found none in space
    histogram: tuple[Count, ...] = ()  # of the readings: see `model.cautions`
    events: tuple[FieldEvent, ...] = ()
    # The network's sensors: with a fault (on a live node, in its latest steps), and with no readings.
    suspects: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    silent: tuple[str, ...] = ()
    calibrated: bool = False
    calibration: dict[str, Any] | None = None  # of a mixed network: its classes and its terms


class Report(Record):
    """An agent has finished the ML step. The arrays cover those of its sensors that have readings."""

    estimate: Estimate
    rounds: Count
    sensors: Integers
    count: Integers
    average: Floats
    z: Floats | None  # a Kalman filter has none
    score: Floats
    suspects: Integers
    left_out: Integers
    strays: Floats | None = None  # with [time]: sensor, start and end of each span, in turn
    error: Floats | None = None  # the variance of each average beyond τ² + σ² / count
    vectors: Floats | None = None  # directions: rows of north and east, of the average and of z
    # With `share`, a report covers all sensors, by their places in the roster that these changes give.
    changes: tuple[SensorChange, ...] = ()
    # With [time] on a live node: the sensors that have a cell in the present step, and those cells' averages.
    present_sensors: Integers | None = None
    present_average: Floats | None = None
    stand_in: Floats | None = None  # where some are censored: the solver's averages, and their added errors
    corrections: Floats | None = None  # of a mixed network: each sensor's packed `Corrections`


class Answer(Record):
    """Packed `AtPoints` and `AtSensors`. A sensor that is not in use is answered as a point, with precision 0."""

    request: Count
    epoch: Count
    at_points: Floats
    at_sensors: Floats
    at_steps: Floats | None = None  # with [time]: steps × points × `AtPoints`
    at_cells: Floats | None = None  # sensors × steps × `AtCells`
    biases: Floats | None = None  # each sensor's packed `Biases`
    gamma: Floats | None = None  # the mean's parameters, and under them their errors
    local_z: Floats | None = None  # in the neighbour form, the sensors' z within their tiles
    east_z: Floats | None = None  # of directions, whose `local_z` is the north part
    spread: Floats | None = None  # the factor on each sensor's stds, where the band is calibrated
    at_areas: Floats | None = None  # areas that have nodes × steps, if any × `AtAreas`
    chosen: Integers | None = None  # this and the variance are the `Choices` for a `Placing`
    variance: Floats | None = None


class Refusal(Record):
    """An Ask that cannot be answered."""

    request: Count
    bad_input: bool
    reason: str


class Holdings(Record):
    """An agent's readings as it keeps them: running moments, or the readings of its window."""

    count: Floats
    average: Floats
    scatter: Floats
    window: Observe | None
    forgotten_until: float | None
    error: Floats | None = None  # that each sensor's readings have, unless they state one
    folded_error: Floats | None = None
    east: Floats | None = None  # for directions: a second average and scatter, as two rows
    censored: Integers | None = None  # 1 for a sensor whose folded readings all are
    histogram: Integers | None = None  # of the folded readings
    unfolded: Observe | None = None  # the latest readings that have no time


class SharingState(Record):
    """All that a sharing agent holds. The classes in `sharing/` explain the parts."""

    amendments: tuple[Amendment, ...] = ()
    summaries: tuple[Summaries, ...] = ()
    holdings: tuple[tuple[int, Holdings], ...] = ()
    written: tuple[int, ...] = ()
    last_digest: Count = 0
    rewrites: Count = 0
    must_write: bool = True
    down: tuple[Count, ...] = ()
    lost_by: tuple[tuple[Count, tuple[Count, ...]], ...] = ()
    owes_inventory: bool = True
    end: float | None = None
    overdue: bool = False
    call: Count = 0
    open_since: float | None = None
    awaited_call: Count = 0
    absent: tuple[Count, ...] = ()
    early: tuple[Count, ...] = ()
    unshared: str | None = None


class Checkpoint(Record):
    """An agent's whole state at the start of an epoch."""

    view: News
    unsent: News
    newcomers: tuple[Count, ...]
    holdings: Holdings
    hint: dict[str, float]
    asks: tuple[Ask, ...]
    sharing: SharingState | None = None  # then it stands for all but `asks`


Event: TypeAlias = Observe | Delivery | LinkChange | Timer | Renew | Ask | Poll | Deadline | Amend | Alarm
Outcome: TypeAlias = Report | Failure
Output: TypeAlias = (
    Send | Progress | Epoch | Report | Failure | Answer | Refusal | Amended | SetAlarm | Iterate
)


class Handler(Protocol):
    """An agent, or something that stands around one, such as a recorder."""

    @property
    def unsettled(self) -> bool: ...

    def handle(self, event: Event) -> list[Output]: ...

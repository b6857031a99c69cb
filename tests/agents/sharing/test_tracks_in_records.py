"""Records and past maps hold the rows of moving sensors, covariates and secondary quantities as the owner has them."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from fieldmesh.agents.blueprint import Blueprint
from fieldmesh.agents.events import UNKNOWN, Observe, SharingState
from fieldmesh.agents.node.history import Head, History
from fieldmesh.agents.node.results import NetworkSummary, no_result
from fieldmesh.agents.node.whereabouts import last_rows
from fieldmesh.agents.readings import Readings
from fieldmesh.agents.sharing.author import Author
from fieldmesh.agents.sharing.records import RecordSet, is_whole
from fieldmesh.agents.sharing.roster import PresentRoster, number_of
from fieldmesh.agents.sharing.summaries import check, readings_in, summarised
from fieldmesh.model.errors import PeerError
from fieldmesh.model.geometry.roster import Roster
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.model import Model
from fieldmesh.model.notices.node import node_offline
from fieldmesh.model.settings import ModelSettings
from fieldmesh.protocols.messages import SensorChange, Summaries
from fieldmesh.transport import wire

SAMPLE = Path(__file__).parents[2] / "transport" / "samples" / "wire-1-tracks.hex"
PLACES = np.array([[4.4, 51.2], [4.5, 51.3]])
STEPS = {"time": {"step": "5min"}}
EACH_KIND_OF_MAP = pytest.mark.parametrize("sections", [{}, STEPS], ids=["one map", "steps"])


def network(**sections):
    settings = ModelSettings.model_validate(
        {"calibration": {"covariates": ["rh"], "quantities": ["no2"]}} | sections
    )
    sites, none = Sites.of(PLACES, geographic=True), np.zeros((0, 2), np.int64)
    return Blueprint(
        Roster(("roof", "bus"), sites, ("a",), np.array([0, 0]), none), Model(settings, {}), "share", 3600.0
    )


def readings(start, end):
    """Each second. The bus waits at stops, some lack their covariate, and every tenth is of another quantity."""
    second = np.repeat(np.arange(start, end), 2)
    sensors = np.resize([0, 1], len(second))
    driven = -1e-4 * np.where(second % 100 < 20, second // 100 * 100, second)
    return Observe(
        sensors=sensors,
        values=np.sin(second / 50.0) + sensors,
        times=second + 0.5,
        positions=PLACES[sensors] + (sensors * driven)[:, None],
        covariates={"rh": np.where(second // 300 % 3 > 0, 50 + np.cos(second), UNKNOWN)},
        quantities=(second % 10 == 0).astype(np.int64),
    )


class Owner:
    def __init__(self, blueprint):
        self.blueprint = blueprint
        self.author = Author(blueprint, 0, SharingState())
        self.records = RecordSet(1)

    def write(self, now):
        record = wire.decode(wire.encode(self.author.draft(self.records, now, 0, lambda values: values)))
        check(self.blueprint, record)
        self.author.has_written(record)
        self.records.add(record)
        return record

    def shared(self, changes=()):
        standing = self.records.standing(0)
        assert is_whole(standing)
        return readings_in([each.record for each in standing], PresentRoster(self.blueprint, changes))


def assert_same_rows(found, wanted, but=()):
    for name in vars(wanted).keys() - set(but):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name), err_msg=name)


@EACH_KIND_OF_MAP
def test_records_add_up_to_the_owners_rows_and_hold_only_the_steps_that_changed(sections):
    blueprint = network(**sections)
    owner, own, given = Owner(blueprint), Readings(blueprint, 0), 0
    for now in (3600, 3660, 3900):
        for each in (owner.author, own):
            each.add(readings(given, now))
        record, given = owner.write(float(now)), now
        found, wanted = owner.shared(), summarised(blueprint.model, own.observations(now), record.width)
        assert_same_rows(found.table, wanted.table, but=["scatter"])
        np.testing.assert_allclose(found.by_sensor(None).scatter, wanted.by_sensor(None).scatter, rtol=1e-5)
        assert last_rows(found, blueprint)["bus"].position == tuple(readings(now - 1, now).positions[1])
    assert len(record.steps) <= 2 and len(wire.encode(record)) < 50 * 300


def test_a_sensor_that_was_added_has_a_track_and_covariates_too():
    owner = Owner(network())
    added = SensorChange(owner=0, sensor="tram", position=(4.0, 51.0), covariates={}, time=1.0)
    owner.author.own([added])
    batch = readings(301, 304)
    owner.author.add(batch.model_copy(update={"sensors": batch.sensors * number_of(added)}))
    owner.write(600.0)
    table = owner.shared([added]).table
    np.testing.assert_array_equal(table.position[table.place == 2], batch.positions[1::2])
    np.testing.assert_array_equal(table.covariates[table.place == 2, 0], batch.covariates["rh"][1::2])


def sample(**changed):
    head = {
        "owner": 0,
        "version": 1,
        "base": 1,
        "now": 60.0,
        "call": 0,
        "width": 30_000,
        "since": 1,
        "steps": (0,),
    }
    table = {
        "sizes": (3,),
        "places": (0, 1, 1),
        "counts": (9, 1, 1),
        "columns": (0,),
        "values": [20.5, 21, 22],
    }
    particulars = {
        "positions": [[UNKNOWN] * 2, [4.25, 51.5], [4.25, 51.5]],
        "quantities": (0, 0, 1),
        "covariates": [[60.0], [UNKNOWN], [UNKNOWN]],
    }
    return Summaries(**head, **table, scatter=[], rows=3, histogram=(), **particulars | changed)


def test_the_sample_of_such_a_record_is_read_and_written():
    data = bytes.fromhex(SAMPLE.read_text())
    check(network(), wire.decode(data))
    assert wire.encode(sample()) == wire.encode(wire.decode(data)) == data


@pytest.mark.parametrize(
    "fault",
    [
        {"positions": [[4.0, 51.0]]},
        {"positions": [[4.0]] * 3},
        {"positions": [[4.0, 91.0]] * 3},
        {"positions": [[4.0, UNKNOWN]] * 3},
        {"quantities": (0, 1)},
        {"quantities": (0, 1, 2)},
        {"quantities": (0, 1, 1)},
        {"covariates": [[1.0, 2.0]] * 3},
        {"covariates": [[1e200]] * 3},
    ],
)
def test_what_no_owner_would_write_is_refused(fault):
    with pytest.raises(PeerError):
        check(network(), sample(**fault))


def test_the_history_gives_back_each_estimates_own_columns():
    blueprint = network()
    own, tables = Readings(blueprint, 0), []
    summary = NetworkSummary.model_validate_json(no_result("a", node_offline(), online=False))
    with closing(History(None, 3600.0)) as history:
        for now, batch in enumerate(
            (Observe(sensors=[0], values=[1.0], times=[0.0]), readings(250, 400)), 400
        ):
            own.add(batch)
            held = summarised(blueprint.model, own.observations(now))
            parts = {name: getattr(held, name) for name in ("width", "places", "quantities", "histogram")}
            history.add(
                now, str(now), blueprint, Head(summary=summary, hint={}, changes=(), **parts), held.table
            )
            tables.append(held.table)
        for number, table in enumerate(tables, 1):
            assert_same_rows(history.load(number).held.table, table)

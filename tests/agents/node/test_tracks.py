"""The way in for positions, covariates and secondary quantities, up to what the agent is given."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w

from fieldmesh.agents.node.clock import NetworkClock
from fieldmesh.agents.node.feeds import Listener
from fieldmesh.agents.node.intake import Intake
from fieldmesh.agents.node.setup import load_setup
from fieldmesh.agents.node.store import BelowLimit, Row, Store
from fieldmesh.agents.readings import Readings
from fieldmesh.model.errors import InputError
from fieldmesh.protocols.log import Log
from fieldmesh.runner.deploy import deploy, node_setup
from fieldmesh.transport.connection import Publication

NOW = 1.8e9
SAMPLES = Path(__file__).parent / "samples"
SENSORS = (
    "sensor,lon,lat,height,kind\nroof,4.40,51.20,10,ref\nbus,4.41,51.21,20,cheap\npark,4.45,51.24,30,cheap\n"
)
DEPOT, STOP, METRE = (4.41, 51.21), (4.43, 51.22), 1 / 111_000
BUS = {"topic": "bus", "sensor": "bus", "path": "t", "position_paths": ["gps.lon", "gps.lat"]}


def config(folder, readings=None, **sections):
    (folder / "sensors.csv").write_text(SENSORS)
    content = {
        "data": {"sensors": "sensors.csv", "secondary": ["no2"], "unit": "°C"},
        "calibration": {"covariates": ["rh"]},
        "network": {"agents": {"a": ["roof", "bus", "park"]}},
        "live": {"window": 600},
    }
    if readings:
        (folder / "log.csv").write_text(readings)
        content["data"]["readings"] = "log.csv"
    for name, section in sections.items():
        content[name] = content.get(name, {}) | section
    (folder / "run.toml").write_text(tomli_w.dumps(content))
    return folder / "run.toml"


@pytest.fixture
def start():
    """Starts the way in of a node, on the one store. `rows` is what its agent then holds."""

    def started(setup):
        readings, said = Readings(setup.blueprint, 0), []
        intake = Intake(setup, store, NetworkClock(lambda: NOW, lambda: 0.0, 30.0), readings.add)
        intake.restore(Log())
        listener = Listener(setup, intake, store, lambda: NOW, lambda *words: said.append(words[-1]))

        def publish(topic, message):
            listener.take(Publication(topic, json.dumps(message).encode()))
            listener.commit()

        return SimpleNamespace(
            intake=intake,
            observe=intake.observe,
            rows=lambda: readings.observations(NOW + 1).table,
            publish=publish,
            listener=listener,
            said=said,
        )

    with closing(Store(None)) as store:
        yield started


def test_a_reading_keeps_all_that_it_brought_through_a_restart(tmp_path, start):
    setup = node_setup(config(tmp_path), "a")
    node = start(setup)
    node.observe("roof", 1.0, secondary={"no2": -999})
    node.observe("roof", None, secondary={"no2": 40})
    node.observe("bus", [2, 3], [NOW - 1, NOW], [DEPOT, STOP], {"rh": [60, None]}, {"no2": [np.nan, 50]})
    for each in (node, start(setup)):
        rows = each.rows()
        assert (rows.average.tolist(), rows.quantity.tolist()) == ([1, 40, 2, 3, 50], [0, 1, 0, 0, 1])
        np.testing.assert_array_equal(rows.position, [[np.nan] * 2] * 3 + [STOP] * 2)
        np.testing.assert_array_equal(rows.covariates[:, 0], [np.nan, np.nan, 60, np.nan, np.nan])
        assert tuple(each.intake.whereabouts().coordinates[1]) == STOP and each.intake.marks == 1


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"position": [0, 0]}, "no fix"),
        ({"position": [STOP, (4.4, 91)]}, "past the pole"),
        ({"position": [400, 51]}, "no longitude"),
        ({"position": [4.4, 51.2, 3]}, "coordinates lon, lat"),
        ({"position": [STOP] * 3}, "one position, or one each"),
        ({"position": [4.4, np.nan]}, "finite"),
        ({"covariates": {"RH": 1}}, 'Did you mean "rh"'),
        ({"covariates": {"rh": [1, 2, 3]}}, "or one each"),
        ({"covariates": {"rh": np.inf}}, "finite"),
        ({"secondary": {"o3": [1, 2]}}, "no secondary quantity"),
        ({"secondary": {"no2": 1}}, "one value for each reading"),
    ],
)
def test_a_call_with_a_fault_stores_nothing(tmp_path, start, given, cause):
    setup = node_setup(config(tmp_path), "a")
    with pytest.raises(InputError, match=cause):
        start(setup).observe("bus", [1.0, 2.0], **given)
    assert not len(start(setup).rows())


def test_a_reading_on_a_track_must_bring_the_covariates_of_the_mean(tmp_path, start):
    mean = {"covariates": ["height"]}
    node = start(node_setup(config(tmp_path, mean=mean), "a"))
    node.observe("bus", 1.0, position=DEPOT)
    for covariates in ({}, {"height": -9999}):
        with pytest.raises(InputError, match='needs the covariate "height"'):
            node.observe("bus", 1.0, position=STOP, covariates=covariates)
    node.observe("bus", 1.0, position=STOP, covariates={"height": 7})
    assert node.intake.whereabouts().covariates["height"].tolist() == [10, 7, 30]


def test_a_gps_that_wanders_makes_no_track_until_its_sensor_drives_off(tmp_path, start):
    setup = node_setup(config(tmp_path), "a")
    node, fixes = start(setup), DEPOT + 20 * METRE * np.random.default_rng(1).normal(size=(200, 2))
    fixes[0], fixes[50] = np.add(DEPOT, 300 * METRE), STOP  # a cold start, and a wild fix
    for second, fix in enumerate(fixes):
        node.observe("bus", 1.0, NOW - 500 + second, fix)
    for each in (node, start(setup)):
        assert (len(each.rows()), each.rows().position.size, each.intake.tracks.left_out) == (199, 0, 1)
    trip = STOP + 10 * METRE * np.arange(10)[:, None]
    node.observe("bus", np.ones(10), NOW - 10 + np.arange(10), trip)
    for each in (node, start(setup)):
        np.testing.assert_array_equal(each.rows().position, np.vstack([fixes, trip]))
        assert not each.intake.tracks.left_out


def test_with_no_allowance_every_step_is_a_move(tmp_path, start):
    deploy(config(tmp_path, data={"wander": 0}), tmp_path / "site")
    node = start(load_setup(tmp_path / "site" / "a"))
    node.observe("bus", np.ones(30), NOW - np.arange(30), [*[DEPOT] * 29, np.add(DEPOT, METRE)])
    assert np.isfinite(node.rows().position[:, 0]).sum() == 1


def test_a_device_gives_positions_covariates_and_quantities_in_its_own_unit(tmp_path, start):
    paths = {"covariate_paths": {"rh": "rh"}, "secondary_paths": {"no2": "gas"}, "convert_from": "°F"}
    deploy(config(tmp_path, live={"sources": [BUS | paths | {"time_path": "at"}]}), tmp_path / "site")
    node = start(load_setup(tmp_path / "site" / "a"))
    usual = {"at": NOW - 1, "gps": {"lon": STOP[0], "lat": str(STOP[1])}}
    for message in (
        usual | {"t": 212, "rh": float("nan")},
        *[usual | {"at": NOW, "t": "<50", "rh": 55, "gas": 50}] * 2,
        usual | {"gas": 41},
        usual | {"t": 1, "gps": {"lon": 0, "lat": 0}},
        usual | {"t": 1, "gps": None},
        usual | {"t": 1, "gps": {"lon": 1e200, "lat": 2}},
    ):
        node.publish("bus", message)
    rows = node.rows()
    assert rows.average.tolist() == pytest.approx([100, 10, 50, 41])
    assert (rows.quantity.tolist(), rows.censored.tolist()) == ([0, 0, 1, 1], [False, True, False, False])
    assert (rows.position == STOP).all() and np.nan_to_num(rows.covariates[:, 0]).tolist() == [0, 55, 55, 0]
    assert node.listener.refused == 3 and node.said[0] == 'the message has no "rh"' and len(node.said) == 4


def test_a_unit_that_the_message_states_goes_before_convert_from(tmp_path, start):
    source = {"topic": "t", "sensor": "roof", "path": "Temperature", "convert_from": "°F"}
    node = start(node_setup(config(tmp_path, live={"sources": [source]}), "a"))
    for message in ({"Temperature": 68, "TempUnit": "F"}, {"Temperature": 21, "TempUnit": "C"}):
        node.publish("t", message)
    assert node.rows().average.tolist() == pytest.approx([20, 21])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"position_paths": ["gps.lon"]}, "a path for each of lon, lat"),
        ({"covariate_paths": {"wind": "w"}}, 'no covariate "wind"'),
        ({"secondary_paths": {"o3": "o3"}}, 'no secondary quantity "o3"'),
        ({"convert_from": "hPa"}, "cannot be converted"),
        ({"format": "number"}, 'goes with format = "json"'),
    ],
)
def test_a_source_that_does_not_suit_the_network_stops_deploy(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        deploy(config(tmp_path, live={"sources": [BUS | keys]}), tmp_path / "site")


def log(bus_stops, park=(4.45, 51.24)):
    rows = [("roof", (4.40, 51.20)), ("park", park), *(("bus", stop) for stop in bus_stops)]
    lines = (
        f"{sensor},{lon},{lat},{NOW - 99 + at},{at},{at + 40},7"
        for at, (sensor, (lon, lat)) in enumerate(rows)
    )
    return "\n".join(["sensor,lon,lat,time,value,no2,rh", *lines])


def test_deploy_carries_the_fleet_and_a_longer_track_is_no_move(tmp_path, start):
    stops = [(4.41 + 0.01 * stop, 51.22) for stop in range(7)]
    sections = {"data": {"reference": {"kind": "ref"}}, "calibration": {"known": {"park": {"offset": 0.0}}}}
    deploy(config(tmp_path, log(stops[:3]), **sections), tmp_path / "site")
    setup = load_setup(tmp_path / "site" / "a")
    calibration = setup.blueprint.model.settings.calibration
    assert (calibration.references, calibration.classes) == (("roof",), {"cheap": ("bus", "park")})
    node = start(setup)
    with pytest.raises(InputError, match="needs its position"):
        node.observe("bus", 9.0)
    node.observe("bus", 9.0, position=STOP)

    path = config(tmp_path, log(stops, park=(4.5, 51.3)), **sections)
    (tmp_path / "sensors.csv").write_text(SENSORS.replace("4.45,51.24", "4.5,51.3"))
    assert [change[:22] for change in deploy(path, tmp_path / "site").changes] == ["Moved sensor(s): park."]
    again = load_setup(tmp_path / "site" / "a")
    assert (again.blueprint.roster.sites.coordinates[1] != setup.blueprint.roster.sites.coordinates[1]).any()
    rows = start(again).rows()
    assert rows.of_quantity(0).average.tolist() == [0, *range(2, 10)]
    assert rows.of_quantity(1).average.tolist() == [40, *range(42, 49)]
    assert np.isfinite(rows.position[:, 0]).sum() == 13 and np.nansum(rows.covariates) == 7 * 16


def test_the_errors_of_deployed_readings_pass_only_to_the_mapped_quantity(tmp_path, start):
    readings = f"sensor,time,value,no2,rh,std\nroof,{NOW},1,2,3,0.5\nroof,{NOW - 1},,2,3,0.5\n"
    node = start(node_setup(config(tmp_path, readings, data={"error": "std"}), "a"))
    node.observe("roof", 1.0, secondary={"no2": 2.0})
    assert node.rows().error[-2:].tolist() == [0.25, 0]


def test_references_count_though_the_files_hold_readings_of_them_alone(tmp_path):
    readings = f"sensor,time,value,no2,rh\nroof,{NOW},1,2,3\n"
    setup = node_setup(config(tmp_path, readings, data={"reference": ["roof"]}), "a")
    assert setup.blueprint.model.settings.calibration.references == ("roof",)


SAMPLE_ROWS = [
    Row("roof", NOW, BelowLimit(0.5)),
    Row("bus", NOW, 2.5, None, STOP, (("rh", 55.0),)),
    Row("bus", NOW, 40.0, "no2", STOP),
]


def test_the_sample_of_a_store_of_version_2_is_read(tmp_path):
    with closing(Store(Path(shutil.copy(SAMPLES / "store-2.sqlite", tmp_path)))) as store:
        assert list(store.pages()) == [SAMPLE_ROWS]


@pytest.mark.parametrize("sample", ["site-1/gateway-3", "site-2/a"], ids=["0.1.0", "0.2.0"])
def test_a_store_of_version_1_keeps_all_its_rows_and_then_takes_tracks(tmp_path, sample):
    folder = Path(__file__).parents[2] / "runner" / "deploy" / "samples" / sample
    path = Path(shutil.copy(folder / "readings.sqlite", tmp_path))
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        before = [Row(*row) for row in database.execute("SELECT * FROM readings")]
    with closing(Store(path)) as store:
        store.add(SAMPLE_ROWS)
        for sensor in sorted({row.sensor for row in (*before, *SAMPLE_ROWS)}):
            store.displace(sensor, "here", "there")
            store.displace(sensor, "there", "here")
    with closing(Store(path)) as store:
        assert before and list(store.pages()) == [sorted([*before, *SAMPLE_ROWS], key=lambda row: row.sensor)]


GATEWAY = """
import itertools, pathlib, sys
from fieldmesh.agents.node.store import Row, Store

store = Store(pathlib.Path(sys.argv[1]))
for n in itertools.count():
    store.add([Row("bus", n, n, quantity, (n / 3, 1.0), (("rh", n / 7),)) for quantity in (None, "no2")])
    print(flush=True)
"""


def test_tracks_survive_kill_9(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", GATEWAY, tmp_path / "store"], stdout=subprocess.PIPE
    ) as gateway:
        gateway.stdout.read(300)
        gateway.kill()
    with closing(Store(tmp_path / "store")) as store:
        rows = [row for page in store.pages() for row in page]
    count = max(len(rows) // 2, 300)
    assert rows == [
        Row("bus", n, n, quantity, (n / 3, 1.0), (("rh", n / 7),))
        for n in range(count)
        for quantity in (None, "no2")
    ]

"""Sensors that move, survey lines, references, other quantities and the covariates of a calibration."""

import numpy as np
import pytest
from surveys import CLEAN, IDS, LAT, LON, ROWS, VALUES, lines

from fieldmesh.agents.events import UNKNOWN
from fieldmesh.model.errors import InputError
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import prepare


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def ride(name, count=30, step=0.002):
    return [(name, round(11 + step * at, 6), round(47 + step * at / 2, 6), at) for at in range(count)]


KINDS = table(
    "sensor,kind,lon,lat,value,rh",
    [
        (one, ("reference", "box", "tube")[at % 3], lon, lat, value, 40 + at if at % 3 else "")
        for at, (one, lon, lat, value) in enumerate(ROWS)
    ],
)


@pytest.fixture
def job(write):
    def prepared(content, *overrides):
        return prepare(load_config(write("readings.csv", content), ["network.agents=1", *overrides]))

    return prepared


def test_an_id_at_several_places_moves_beside_fixed_sensors_that_wander(load):
    jitter = [("S0", LON[0] + shift, LAT[0], 1) for shift in (1e-4, -1e-4)]
    data = load(table("sensor,lon,lat,value", ROWS + jitter + ride("bike")))
    assert data.moving.tolist() == [False] * 12 + [True] and data.cleaned == {"wander": 1}
    assert data.position.tolist() == [[*row[1:3]] for row in ROWS + ROWS[:1] * 2 + ride("bike")]
    assert data.sites.coordinates[-1].tolist() in [[*row[1:3]] for row in ride("bike")[14:16]]
    assert any("1 sensor(s) move" in note and '"bike"' in note for note in data.notes)


def test_wander_says_how_far_a_fixed_sensor_may_be_off(load):
    text = table("sensor,lon,lat,value", ROWS + ride("bike"))
    assert load(text, wander=5000).position is None and load(text, wander=500).moving.sum() == 1


def test_a_bus_that_is_parked_for_most_of_the_day_keeps_its_trip(load):
    data = load(table("sensor,lon,lat,value", ride("bus", 1) * 900 + ride("bus", 40)))
    assert data.moving.all() and len(data.value) == 940


def test_a_rover_on_a_small_plot_is_no_wandering_gps(load):
    assert load(table("sensor,lon,lat,value", ride("rover", 60, 2e-5))).moving.all()


def test_a_row_of_a_track_without_a_position_is_skipped_and_counted(load):
    data = load(table("sensor,lon,lat,value", [*ride("bike"), ("bike", "", "", 5)]))
    assert len(data.value) == 30 and [notice.code for notice in data.notices] == ["rows_lacking"]


def test_a_listed_sensor_moves_by_its_readings_but_a_list_that_disagrees_is_refused(
    load, write, refusal, follow
):
    write("sensors.csv", "sensor,lon,lat\nbike,11,47\n")
    assert load(table("sensor,lon,lat,value", ride("bike")), sensors="sensors.csv").moving.all()
    message = refusal("sensor,lon,lat,value\nbike,11.1,47,1\n", sensors="sensors.csv")
    assert follow(message, sensors="sensors.csv").sites.coordinates.tolist() == [[11, 47]]


@pytest.mark.parametrize(("name", "sensors"), [("bus_id", 1), ("vehicle", 1), ("mac", 1), ("plot_no", 30)])
def test_an_id_in_doubt_moves_only_if_it_names_an_instrument(load, name, sensors):
    assert len(load(table(f"{name},lon,lat,value", ride("a"))).ids) == sensors


def test_height_and_covariates_may_differ_along_a_track(load):
    rows = [("drone", 10 * at, 0, at, 1, "" if at == 3 else at * at, 7 if at == 0 else "") for at in range(9)]
    data = load(table("sensor,x,y,z,value,road,inlet", rows), ["road", "inlet"])
    kept = [0, 1, 2, 4, 5, 6, 7, 8]
    assert data.ids == ("drone",) and data.position[:, 2].tolist() == kept
    assert data.covariates["road"].tolist() == [at * at for at in kept] and set(data.covariates["inlet"]) == {
        7
    }
    assert data.sites.covariates["road"] == data.sites.coordinates[0, 2] ** 2


SURVEY = [(f"L{line}", 100 * at, 300 * line + at % 2, line + at) for line in range(4) for at in range(12)]


@pytest.mark.parametrize("name", ["line", "Flight_Line", "transect", "pass", "track_id"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_each_survey_line_is_a_moving_sensor(load, name, shuffled):
    rows = [SURVEY[at] for at in np.random.RandomState(0).permutation(48)] if shuffled else SURVEY
    data = load(table(f"{name},x,y,value", rows))
    assert sorted(data.ids) == ["L0", "L1", "L2", "L3"] and data.moving.all() and not data.notices
    assert len(load(table(f"{name},x,y,value", rows), line="").ids) == 48


def test_lines_divide_a_moving_sensor_and_replace_ids_of_samples(load):
    rows = [("plane", *row) for row in SURVEY] + [("base", "", 5000, 0, 1)] * 3
    assert load(table("sensor,line,x,y,value", rows)).ids == (*(f"plane/L{at}" for at in range(4)), "base")
    for name in ("id", "sample_id"):
        assert (
            len(load(table(f"{name},line,x,y,value", [(at, *row) for at, row in enumerate(SURVEY)])).ids) == 4
        )


def test_row_numbers_scattered_labels_and_fixed_sensors_make_no_lines(load):
    numbered = [(at, *row[1:]) for at, row in enumerate(SURVEY)]
    scattered = [("abc"[at % 3], *row[1:]) for at, row in enumerate(SURVEY)]
    for rows in (numbered, scattered, SURVEY * 3):
        data = load(table("line,x,y,value", rows))
        assert len(data.ids) == 48 and data.position is None
    loggers = [(f"s{at}", *row) for at, row in enumerate(SURVEY)] * 2
    assert load(table("sensor,transect,x,y,value", loggers)).position is None


def test_the_other_cells_of_the_references_column_name_the_classes(job):
    settled = job(KINDS, 'data.reference={kind="reference"}').config.settings.calibration
    assert settled.references == tuple(IDS[::3])
    assert settled.classes == {"box": tuple(IDS[1::3]), "tube": tuple(IDS[2::3])}


@pytest.mark.parametrize("given", ['["S0", "s03"]', '{sensor=["S0", "S3"]}'])
def test_references_by_their_ids_leave_one_class(job, given):
    settled = job(KINDS, f"data.reference={given}").config.settings.calibration
    assert (settled.references, settled.classes) == (("S0", "S3"), {})


def test_a_class_is_one_however_it_is_typed_and_takes_no_name_of_the_models(load):
    text = KINDS.replace("reference", "Reference.", 1).replace("box", "BOX", 1).replace("tube", "others")
    data = load(text, value="value", reference={"kind": "reference"})
    assert data.references == tuple(IDS[::3])
    assert data.classes == {"BOX": tuple(IDS[1::3]), "kind others": tuple(IDS[2::3])}


def test_the_list_of_sensors_may_name_the_references(load, write):
    write("sensors.csv", KINDS.replace("value", "other"))
    data = load(lines("sensor,value", "{id},{value}"), sensors="sensors.csv", reference={"kind": "reference"})
    assert data.references == tuple(IDS[::3])


def test_without_ids_a_reference_stays_apart_from_the_sensor_beside_it(load):
    data = load("kind,x,y,value\nref,0,0,1\nbox,0,0,5\nbox,9,0,6\n", reference={"kind": "ref"})
    assert (data.ids, data.references) == (("1", "2", "3"), ("1",))


def test_where_all_are_references_nothing_is_calibrated(job):
    found = job(KINDS, "data.reference={kind=[]}")
    assert not found.config.settings.calibration.references and "nothing to calibrate" in found.data.notes[-1]


@pytest.mark.parametrize(
    ("more", "override", "message"),
    [
        (
            "",
            'data.reference={kind="Ref"}',
            'no sensor matches data.reference. Column "kind" has "box", "ref',
        ),
        ("", 'data.reference={knid="box"}', r'no column "knid" \(data.reference\). Did you mean "kind"'),
        ("", 'data.reference=["S99"]', 'data.reference: there is no sensor "S99"'),
        ("", "data.reference=[[1]]", "must be a list of ids"),
        (
            f"S0,box,{LON[0]},{LAT[0]},1,\n",
            'data.reference={kind="reference"}',
            "in all of its rows or in none",
        ),
        ("new,ref,11,47,,\n", 'data.reference={kind="ref"}', "none of the references has a reading"),
        ("", "calibration.known={T1={offset=2}}", 'calibration.known: there is no sensor "T1"'),
        ("", 'calibration.covariates=["hum"]', r'no column "hum" \(calibration.covariates\)'),
        ("", "data.secondary=Ni", r'no column "Ni" \(data.secondary\)'),
        ("", "data.secondary=value", "cannot be both value and in data.secondary"),
    ],
)
def test_a_setting_that_names_nothing_is_refused(job, more, override, message):
    with pytest.raises(InputError, match=message):
        job(KINDS + more, override)


def test_a_reading_may_lack_a_covariate_of_the_calibration(job):
    more = f"S1,box,{LON[1]},{LAT[1]},1,-999\n" * 3
    found = job(KINDS + more, 'data.reference={kind="reference"}', 'calibration.covariates=["rh"]')
    expected = [40 + at if at % 3 else UNKNOWN for at in range(12)] + [UNKNOWN] * 3
    assert found.readings[0].covariates["rh"].tolist() == expected
    assert not found.blueprint.roster.sites.covariates


def test_other_quantities_count_where_the_value_is_missing_and_are_no_covariates(job):
    rows = [
        (*row[1:3], "" if at > 8 else row[3], -999 if at < 2 else at * 7 % 12) for at, row in enumerate(ROWS)
    ]
    found = job(table("lon,lat,Cd,Ni", rows), "data.secondary=Ni")
    batch = found.readings[0]
    assert found.data.value.tolist() == VALUES[:9] and found.config.settings.calibration.quantities == ("Ni",)
    assert batch.sensors[batch.quantities == 1].tolist() == list(range(2, 12))
    assert batch.values[9:].tolist() == [at * 7 % 12 for at in range(2, 12)]
    assert [notice.code for notice in found.notices] == ["marks_skipped"]
    assert not found.blueprint.roster.sites.covariates


def test_another_quantity_may_have_a_file_of_its_own_and_ignores_the_values_settings(load, write):
    write("a.csv", CLEAN)
    write("b.csv", "sensor,lon,lat,Ni\nN1,11,47,400\nN2,11.5,47,ND\nN3,11,47.5,<2\n")
    data = load(readings="?.csv", value="value", secondary="Ni", valid_range=[0, 30], detection_limit=9)
    other = data.secondary["Ni"]
    assert (
        len(data.value) == 12
        and other.value.tolist() == [400, 2]
        and other.censored.tolist() == [False, True]
    )
    assert [data.ids[at] for at in other.sensor] == ["N1", "N3"]

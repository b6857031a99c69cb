"""Made-up readings in the layouts that portals and weather services export."""

# ruff: noqa: E501  (the rows are as long as the portals write them)

import json
from datetime import UTC, datetime

import pytest
from surveys import ROWS, is_the_survey, lines

MOMENT = datetime(2021, 3, 4, 8, tzinfo=UTC).timestamp()

# The readings, the list of stations, the keys that must be set, and the unit.
LAYOUTS = {
    "ndbc": (
        lines(
            "#STN     LAT      LON  YYYY MM DD hh mm WDIR  ATMP   TIDE\n#text    deg      deg   yr mo day hr mn degT  degC     ft",
            "{id:5} {lat:8} {lon:8} 2021 03 04 08 00   MM {value:6}     MM",
        )
        + "DEAD   46.5  10.5 2021 03 04 08 00  120    MM     MM\n",
        None,
        {"value": "ATMP"},
        "degC",
    ),
    "epa airdata": (
        lines(
            '"State Code","County Code","Site Num","Parameter Code","POC","Latitude","Longitude","Datum",'
            '"Parameter Name","Date Local","Time Local","Sample Measurement","Units of Measure","MDL","Date of Last Change"',
            '"06","0{at}","0001","44201",1,{lat},{lon},"WGS84","Ozone","2021-03-04","08:00",{value},"Parts per billion",5,"2022-01-01"',
        ),
        None,
        {"value": "Sample Measurement"},
        "Parts per billion",
    ),
    "noaa daily summaries": (
        lines(
            '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","TEMP","TEMP_ATTRIBUTES"',
            '"{id}","2021-03-04T08:00:00","{lat}","{lon}","41{at}.2","TOWN, US","  {value}",",,X"\n'
            '"{id}","2021-03-05T08:00:00","{lat}","{lon}","41{at}.2","TOWN, US","9999.9"," 0"',
        ),
        None,
        {"value": "TEMP"},
        "",
    ),
    "metar cache": (
        lines(
            "No errors\nNo warnings\n6 ms\ndata source=metars\n12 results\n"
            "raw_text,station_id,observation_time,latitude,longitude,temp_c,sky_cover,cloud_base_ft_agl,sky_cover",
            "{id} 040800Z 28011KT 10SM,{id},2021-03-04T08:00:00Z,{lat},{lon},{value},FEW,2000,",
        )
        + "KQ1 040800Z,KQ1,2021-03-04T08:00:00Z,-99.99,-99.99,3,,,\n",
        None,
        {"value": "temp_c"},
        "°C",
    ),
    "cocorahs": (
        lines(
            "ObservationDate,ObservationTime,EntryDateTime,StationNumber,StationName,Latitude,Longitude,"
            "TotalPrecipAmt,NewSnowDepth,DateTimeStamp",
            "2021-03-04, 08:00 AM, 2021-03-04 09:18 AM, {id}, Town 4.8 NNW, {lat}, {lon}, {value}, NA, 2021-03-05 06:18 AM",
        ),
        None,
        {},
        "",
    ),
    "openaq csv": (
        lines(
            "location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone,latitude,longitude",
            "{at},{id},pm25,{value},µg/m³,2021-03-04T08:00:00Z,2021-03-04T09:00:00+01:00,Europe/Rome,{lat},{lon}\n"
            "{at},{id},no2,0.01,ppm,2021-03-04T08:00:00Z,2021-03-04T09:00:00+01:00,Europe/Rome,{lat},{lon}",
        ),
        None,
        {"where": {"parameter": "pm25"}},
        "µg/m³",
    ),
    "openaq json": (
        json.dumps(
            {
                "meta": {"name": "api", "page": 1, "found": 12},
                "results": [
                    {
                        "locationId": at,
                        "location": one,
                        "parameter": "pm25",
                        "value": value,
                        "date": {"utc": "2021-03-04T08:00:00+00:00", "local": "2021-03-04T13:30:00+05:30"},
                        "unit": "µg/m³",
                        "coordinates": {"latitude": lat, "longitude": lon},
                        "isMobile": False,
                    }
                    for at, (one, lon, lat, value) in enumerate(ROWS)
                ],
            }
        ),
        None,
        {},
        "µg/m³",
    ),
    "purpleair": (
        json.dumps(
            {
                "time_stamp": 1614844900,
                "fields": ["sensor_index", "last_seen", "name", "latitude", "longitude", "pm2.5"],
                "data": [
                    [at, 1614844800, one, lat, lon, value] for at, (one, lon, lat, value) in enumerate(ROWS)
                ]
                + [[99, 1614844800, "hidden", None, None, 3]],
            }
        ),
        None,
        {},
        "",
    ),
    "sensor community": (
        json.dumps(
            [
                {
                    "id": 5000 + at,
                    "sampling_rate": None,
                    "timestamp": "2021-03-04 08:00:00",
                    "location": {
                        "id": at,
                        "latitude": str(lat),
                        "longitude": str(lon),
                        "altitude": "7.5",
                        "indoor": 0,
                    },
                    "sensor": {"id": 70 + at, "pin": "1", "sensor_type": {"id": 14, "name": "SDS011"}},
                    "sensordatavalues": [
                        {"id": 1, "value": "99.5", "value_type": "P1"},
                        {"id": 2, "value": str(value), "value_type": "P2"},
                    ],
                }
                for at, (_, lon, lat, value) in enumerate([*ROWS, ("", 0.0, 0.0, 1)])
            ]
        ),
        None,
        {"value": "P2"},
        "",
    ),
    "dwd": (
        lines(
            "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor",
            "   4{at};2021030408;    3; {value};eor\n   4{at};2021030409;    3;-999;eor",
        ),
        lines(
            "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland Abgabe\r\n"
            "----------- --------- --------- ------------- --------- --------- ------------ ---------- ------\r",
            "004{at} 19710301 20261031             44     {lat}    {lon} Groß {id} am See        Bayern      Frei  \r",
        )
        .replace("Groß S3 am See", "Ulm")
        .replace("Frei", "", 2)
        .encode("cp1252"),
        {"value": "TT_TU"},
        "",
    ),
    "meteo-france": (
        lines(
            "numer_sta;date;pmer;t;",
            "0710{at};20210304080000;mq;{value};\n0710{at};20210304110000;101920;mq;",
        ),
        lines("ID;Nom;Latitude;Longitude;Altitude", "710{at};{id};{lat};{lon};69"),
        {"value": "t"},
        "",
    ),
    "knmi": (
        lines(
            "# SOURCE: a weather service\n# YYYYMMDD = date (YYYY=year MM=month DD=day);\n# HH = time;\n#\n"
            "# STN,YYYYMMDD,   HH,    T\n#",
            "  2{at},20210304,    8, {value}",
        ),
        lines(
            "# STN         LON(east)   LAT(north)  ALT(m)      NAME",
            "2{at}   {lon}   {lat}   -0.20   Den {id}",
        ),
        {},
        "",
    ),
    "usgs": (
        lines(
            "# Data for 12 sites\n#\nagency_cd\tsite_no\tdatetime\tdec_lat_va\tdec_long_va\tlev_va\n5s\t15s\t20d\t16s\t16s\t14n",
            "USGS\t0164{at}\t2021-03-04 08:00\t{lat}\t{lon}\t{value}",
        ),
        None,
        {},
        "",
    ),
    "usgs wells": (
        lines(
            "agency_cd\tsite_no\tlev_dt\tlev_tm\tlev_va\n5s\t15s\t10d\t5d\t12s",
            "USGS\t4344{at}\t2021-03-04\t08:00\t{value}",
        ),
        lines("site_no\tlat_va\tlong_va\tdec_lat_va\tdec_long_va", "4344{at}\t434400\t1212758\t{lat}\t{lon}"),
        {},
        "",
    ),
    "meteoswiss": (
        lines("Station/Location;Date;tre200s0;rre150z0", "{id};202103040800;{value};-"),
        lines(
            "station_abbr;station_name;station_coordinates_wgs84_lat;station_coordinates_wgs84_lon",
            "{id};Town {at};{lat};{lon}",
        ),
        {},
        "",
    ),
    "airnow": (
        lines(
            '"AQSID","SiteName","Latitude","Longitude","ValidDate","ValidTime","PM25_AQI","PM25","PM25_Unit"',
            '"0610{at}","N/A","{lat}","{lon}","03/04/2021","08:00","4{at}","{value}","UG/M3"',
        ),
        None,
        {"value": "PM25", "date_order": "mdy"},
        "UG/M3",
    ),
    "thredds": (
        lines(
            'time,station,latitude[unit="degrees_north"],longitude[unit="degrees_east"],temp[unit="Celsius"]',
            "2021-03-04T08:00:00Z,{id},{lat},{lon},{value}",
        ),
        None,
        {},
        "Celsius",
    ),
    "erddap salinity": (
        lines(
            "longitude,latitude,time,salinity\ndegrees_east,degrees_north,UTC,1e-3",
            "{lon},{lat},2021-03-04T08:00:00Z,{value}",
        ),
        None,
        {},
        "1e-3",
    ),
    "erddap": (
        lines(
            "station,longitude,latitude,time,wtmp\n,degrees_east,degrees_north,UTC,degree_C",
            "{id},{lon},{lat},2021-03-04T08:00:00Z,{value}",
        ),
        None,
        {},
        "degree_C",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_export_needs_at_most_the_name_of_its_quantity(load, write, layout):
    text, stations, keys, unit = LAYOUTS[layout]
    data = load(text, **keys, **({"sensors": write("stations.txt", stations).name} if stations else {}))
    assert is_the_survey(data) and len(set(data.sensor)) == 12
    assert (data.time.tolist(), data.unit) == ([MOMENT] * 12, unit)


def test_hobo_loggers_state_their_zone_and_their_unit_in_the_header(load, write):
    write("wells.csv", "id,x\nA,1\nB,2\n")
    for well, zone, unit, row in (
        ("A", "-07:00", "°C", "01:00:00 AM,20"),
        ("B", "+01:00", "°F", "09:00:00 AM,68"),
    ):
        header = f'"#","Date Time, GMT{zone}","Temp, {unit} (LGR S/N: {ord(well)}, SEN S/N: 1)","Stopped (LGR S/N: 1)"'
        write(f"{well}.txt", f'"Plot Title: {well}"\n{header}\n1,03/04/21 {row},Logged\n')
    for keys in ({}, {"value": "Temp"}):
        data = load(readings="?.txt", sensors="wells.csv", date_order="mdy", **keys)
        assert (data.time.tolist(), data.value.tolist(), data.label) == (
            [MOMENT] * 2,
            pytest.approx([20, 20]),
            "Temp (°C)",
        )

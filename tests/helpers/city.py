"""Makes the made-up readings of the `city` example, whose truth the tests know: `python tests/helpers/city.py`."""

from pathlib import Path

import numpy as np

START, HOURS = np.datetime64("2025-01-14T06:00"), 8
REFERENCES = {"park": (900, 3100), "centre": (3100, 2200), "harbour": (5100, 900), "school": (1700, 700)}
ROUTES = {
    "bus-1": [(200, 1500), (2900, 2000), (5800, 2700)],
    "bus-2": [(2400, 150), (3300, 2100), (3700, 3850)],
    "bus-3": [(500, 3700), (1500, 2400), (4300, 1000), (5700, 300)],
}
RESPONSES = {"box": (1.4, 3.0), "bus": (0.8, -1.0)}  # the gain and the offset of each class
DAMP = 0.12  # that the boxes read more for each percent of humidity


def truth(x, y, hours):
    """A background, the morning's traffic in the centre, and a harbour that gets busy towards noon."""
    centre = np.exp(-(((x - 3000) / 1300) ** 2 + ((y - 2100) / 900) ** 2))
    harbour = np.exp(-(((x - 4700) / 800) ** 2 + ((y - 700) / 700) ** 2))
    rush = np.exp(-(((hours - 2.2) / 2) ** 2))
    return (
        9
        + 4 * rush
        + 1.5 * np.sin(x / 900 + y / 1300)
        + centre * (5 + 11 * rush)
        + harbour * (3 + 1.3 * hours)
    )


def _ride(route, hours):
    """To and fro, in 50 minutes each way."""
    corners = np.array(route, float)
    way = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    gone = way[-1] * np.abs((hours * 60 / 50 + 1) % 2 - 1)
    return [np.interp(gone, way, axis) for axis in corners.T]


def files():
    """References read once an hour, as do the boxes, and buses every four minutes."""
    random, hourly, rows = np.random.RandomState(3), np.arange(HOURS) + 0.5, []
    sensors = [(name, "reference", *place, hourly) for name, place in REFERENCES.items()]
    places = random.uniform((100, 100), (5900, 3900), (30, 2))
    sensors += [(f"box-{number}", "box", *place, hourly) for number, place in enumerate(places, 1)]
    often = np.arange(0, HOURS, 1 / 15)
    sensors += [(name, "bus", *_ride(route, often), often) for name, route in ROUTES.items()]
    for name, kind, *track in sensors:
        x, y, hours = np.broadcast_arrays(*track)
        value, humidity = truth(x, y, hours), [""] * len(hours)
        if kind != "reference":
            gain, offset = RESPONSES[kind]
            value = (gain + random.normal(0, 0.04)) * value + offset + random.normal(0, 1.2)
        if kind == "box":
            humidity = np.round(86 - 3.5 * hours + random.normal(0, 6, len(hours))).clip(0, 100).astype(int)
            value += DAMP * (humidity - 72)
        value += random.normal(0, 0.4 if kind == "reference" else 1.0, len(hours))
        times = START + np.round(60 * hours).astype("timedelta64[m]")
        for row in zip(times, x, y, value, humidity, strict=True):
            rows.append("{0},{name},{kind},{1:.0f},{2:.0f},{3:.1f},{4}\n".format(*row, name=name, kind=kind))
    return {"city_log.csv": "time,sensor,kind,x,y,pm25,humidity\n" + "".join(sorted(rows))}


if __name__ == "__main__":
    for name, text in files().items():
        (Path(__file__).parents[2] / "configs" / name).write_text(text)

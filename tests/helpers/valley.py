"""Makes the made-up log of the `valley` example, whose truth the tests know: `python tests/helpers/valley.py`."""

from pathlib import Path

import numpy as np

START = np.datetime64("2025-04-07T00:00")
PLACES = {
    "barn": (420, 310),
    "bridge": (1480, 620),
    "chapel": (2350, 1420),
    "ford": (880, 560),
    "lane": (1900, 1050),
    "meadow": (2120, 480),
    "mill": (2750, 760),
    "orchard": (1180, 1080),
    "pond": (260, 760),
    "quarry": (2900, 150),
    "ridge": (640, 1480),
    "school": (1650, 1560),
    "vineyard": (1320, 120),
    "well": (2880, 1250),
}


def truth(x, y, hours):
    """The day's cycle, a cold front from the west on the fourth day, and cold air on the valley's floor at night."""
    day = np.cos(2 * np.pi * (hours - 14.5) / 24)
    floor = np.exp(-(((y - 550 - 0.05 * x) / 520) ** 2))
    front = np.tanh((hours - 82 - x / 1200) / 5)
    return 10 + 4.5 * day - 1.6 * floor * (1 - day) - 2 * front + 0.8 * np.sin(hours / 9 + x / 1500)


def files():
    """The orchard's battery is flat for a day and a half, the barn reads high, and the lane's shield falls off."""
    random, hours = np.random.RandomState(7), np.arange(0, 6 * 24, 0.5)
    rows = []
    for name, (x, y) in PLACES.items():
        values = truth(x, y, hours) + 0.2 * random.standard_normal(len(hours)) + 0.9 * (name == "barn")
        values += 6 * ((name == "lane") & (hours >= 106) & (hours < 113))
        kept = (random.random_sample(len(hours)) > 0.03) & ~(
            (name == "orchard") & (hours >= 50) & (hours < 86)
        )
        times = START + (60 * hours[kept]).astype("timedelta64[m]")
        rows += [f"{time},{name},{value:.1f}\n" for time, value in zip(times, values[kept], strict=True)]
    sensors = [f"{name},{x},{y}\n" for name, (x, y) in PLACES.items()]
    return {
        "valley_log.csv": "time,sensor,temperature\n" + "".join(sorted(rows)),
        "valley_sensors.csv": "sensor,x,y\n" + "".join(sensors),
    }


if __name__ == "__main__":
    for name, text in files().items():
        (Path(__file__).parents[2] / "configs" / name).write_text(text)

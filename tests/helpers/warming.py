"""Makes the made-up log of the `warming` example, whose truth the tests know: `python tests/helpers/warming.py`."""

from pathlib import Path

import numpy as np

START = np.datetime64("2025-03-03T09:00:00")
TRUTH = {"kappa": 6.9e-5, "loss": 1.5e-3, "room": 21.0, "q": 5e-3, "x0": 0.27, "y0": 0.11}
SIZE, WIDTH, ON, OFF = (0.4, 0.3), 0.025, 120, 1260


def truth(positions, seconds, kappa=6.9e-5, loss=1.5e-3, room=21.0, q=5e-3, x0=0.27, y0=0.11):
    """Times × positions, by the cosine series of an insulated plate."""
    waves, shapes = [], []
    for length, centre, at in zip(SIZE, (x0, y0), positions.T, strict=True):
        waves.append(k := np.pi * np.arange(36) / length)
        share = np.where(k, 2, 1) / length * np.exp(-((k * WIDTH) ** 2) / 4) * np.cos(k * centre)
        shapes.append(share[:, None] * np.cos(np.outer(k, at)))
    rates = kappa * np.add.outer(waves[0] ** 2, waves[1] ** 2).ravel() + loss
    since_on, since_off = ((seconds[:, None] - moment).clip(0) for moment in (ON, OFF))
    amplitudes = q * (np.exp(-rates * since_off) - np.exp(-rates * since_on)) / rates
    return room + amplitudes @ (shapes[0][:, None] * shapes[1]).reshape(len(rates), -1)


def files():
    """Twelve thermometers, none on the edge, each with a noise of 0.2 °C and an offset of its own."""
    random, seconds = np.random.RandomState(3), np.arange(0, 1200, 15)
    positions = np.array([(x, y) for y in (0.05, 0.15, 0.25) for x in (0.05, 0.15, 0.25, 0.35)])
    positions = np.round(positions + random.uniform(-0.025, 0.025, positions.shape), 3)
    values = truth(positions, seconds) + 0.15 * random.standard_normal(12)
    values += 0.2 * random.standard_normal(values.shape)
    names = [f"{row}{column}" for row in "abc" for column in "1234"]
    rows = [
        f"{START + second},{name},{value:.2f}\n"
        for second, row in zip(seconds, values, strict=True)
        for name, value in zip(names, row, strict=True)
    ]
    sensors = [f"{name},{x},{y}\n" for name, (x, y) in zip(names, positions, strict=True)]
    return {
        "warming_log.csv": "time,sensor,temperature\n" + "".join(rows),
        "warming_sensors.csv": "sensor,x,y\n" + "".join(sensors),
    }


if __name__ == "__main__":
    for name, text in files().items():
        (Path(__file__).parents[2] / "configs" / name).write_text(text)

"""Changes a sharing node's sensors through its store, which a running node looks at each second."""

import time
from contextlib import closing

from ....agents.node.config.setup import NodeSetup
from ....agents.node.readings.store import Store
from ....agents.node.sharing.sensors import FIXED_ROSTER, OwnSensors
from ....model.errors import InputError
from ..querying import parse_points


def change_sensors(setup: NodeSetup, action: str, sensor: str, at: str) -> str:
    """What `fieldmesh sensor` does. Gives what to tell the user."""
    if setup.blueprint.consensus != "share":
        raise InputError(FIXED_ROSTER)
    if setup.settings.store is None:
        raise InputError(f'agent "{setup.agent}" keeps no store, so a change cannot reach it. Give --store.')
    with closing(Store(setup.base / setup.settings.store)) as store:
        sensors, sites = OwnSensors(setup, store, time.time), setup.blueprint.roster.sites
        if action == "list":
            return _table(sensors, setup.index)
        if action == "remove":
            sensors.remove(sensor)
        else:
            place = parse_points([at], sites.axes, tuple(sites.covariates))
            covariates = {name: float(column[0]) for name, column in place.covariates.items()}
            (sensors.add if action == "add" else sensors.move)(sensor, place.coordinates[0], covariates)
    done = {"add": "added", "move": "moved", "remove": "removed"}[action]
    return f'Sensor "{sensor}" is {done}. The others hear of it from agent "{setup.agent}", as soon as that runs.'


def _table(sensors: OwnSensors, agent: int) -> str:
    roster = sensors.present.roster
    columns = [*roster.sites.coordinates.T, *roster.sites.covariates.values()]
    rows = [
        [roster.sensors[place], *(f"{column[place]:.12g}" for column in columns)]
        for place in roster.owned[agent].tolist()
    ]
    return "\n".join(map("\t".join, [["sensor", *roster.sites.axes, *roster.sites.covariates], *rows]))

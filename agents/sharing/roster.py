"""The present roster: the deployed one, with the changes that each owner has made to its own sensors.

Records and readings name a sensor by a number. A deployed sensor has its place in the deployed roster. One that
is added or moved gets a new number, so that nothing that was read at another place can count for it.
"""

import zlib
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ...model import limits
from ...model.errors import InputError
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...protocols.messages import SensorChange
from ..blueprint import Blueprint
from ..live_steps import has_live_steps

_REMOVALS = 100  # that are remembered of sensors which were never deployed


def require_room(blueprint: Blueprint, sensors: int) -> None:
    limits.require(sensors, limits.SHARED_SENSORS, "shared sensors", "Remove some.")
    if has_live_steps(blueprint):
        limits.require(sensors, limits.FOLLOWED_SENSORS, "live sensors with [time]", "Split the network.")


def number_of(change: SensorChange) -> int:
    name = repr((change.sensor, change.position, change.time)).encode(errors="surrogatepass")
    return limits.SENSORS + (zlib.crc32(name) >> 2)


def merged(deployed: Roster, changes: Iterable[SensorChange]) -> tuple[SensorChange, ...]:
    """The latest change of each sensor, of one owner's."""
    latest = {each.sensor: each for each in sorted(changes, key=lambda each: (each.time, number_of(each)))}
    known = set(deployed.sensors)
    gone = [each for each in latest.values() if each.position is None and each.sensor not in known]
    for each in sorted(gone, key=lambda each: (each.time, each.sensor))[:-_REMOVALS]:
        del latest[each.sensor]
    return tuple(latest[sensor] for sensor in sorted(latest))


def site_of(change: SensorChange, deployed: Sites) -> Sites:
    """Raises InputError if it is no place for a sensor of this network."""
    position, name = change.position or (), f'sensor "{change.sensor}"'
    if len(position) != len(deployed.axes):
        raise InputError(f"{name} needs the coordinates {', '.join(deployed.axes)}.")
    if missing := deployed.covariates.keys() - change.covariates.keys():
        raise InputError(f'the mean needs the covariate "{min(missing)}" of {name}.')
    if unknown := change.covariates.keys() - deployed.covariates.keys():
        raise InputError(f'{name}: the mean uses no covariate "{min(unknown)}".')
    covariates = {key: [change.covariates[key]] for key in deployed.covariates}
    return Sites.of([position], covariates, geographic=deployed.geographic, what=name)


class PresentRoster:
    """Deployed sensors keep their order, also when they move. Added ones follow, by their ids.

    `places` finds a sensor by its owner and number. `clashes` are the changes that claim another's id.
    """

    def __init__(self, deployed: Blueprint, changes: Sequence[SensorChange] = ()) -> None:
        self.deployed = deployed
        self.changes = tuple(changes)
        self.clashes: list[SensorChange] = []
        roster = deployed.roster
        owners: list[int] = roster.owner.tolist()
        entries = dict[str, tuple[int, int]](
            zip(roster.sensors, zip(owners, range(len(owners)), strict=True), strict=True)
        )
        sites = roster.sites
        for change in changes:
            if change.position is None and entries.get(change.sensor, (None,))[0] == change.owner:
                del entries[change.sensor]
        numbers = list(range(len(owners)))
        for change in sorted(changes, key=lambda each: (each.sensor, each.time, each.owner)):
            if change.position is None:
                continue
            if entries.get(change.sensor, (change.owner,))[0] != change.owner:
                self.clashes.append(change)
                continue
            entries[change.sensor] = change.owner, len(numbers)
            numbers.append(number_of(change))
            sites = sites.followed_by(site_of(change, roster.sites))
        owner, rows = np.array(list(entries.values()), dtype=np.int64).reshape(-1, 2).T
        self.roster = (
            Roster(tuple(entries), sites[rows], roster.agents, owner, roster.links) if changes else roster
        )
        self.numbers = [numbers[row] for row in rows.tolist()]
        self.places = {key: place for place, key in enumerate(zip(owner.tolist(), self.numbers, strict=True))}

    def own(self, agent: int) -> dict[str, int]:
        """An agent's sensors, each with its number."""
        return {
            self.roster.sensors[place]: self.numbers[place] for place in self.roster.owned[agent].tolist()
        }

    @cached_property
    def blueprint(self) -> Blueprint:
        deployed = self.deployed
        if not self.changes or not self.numbers:
            return deployed
        return Blueprint(self.roster, deployed.model, deployed.consensus, deployed.window)

    @cached_property
    def as_one_agent(self) -> Blueprint:
        """A network of one agent that has all the sensors."""
        roster = self.roster
        if not roster.sensors:
            raise InputError("every sensor has been removed.")
        require_room(self.deployed, len(roster.sensors))
        self.deployed.model.check(roster.sites)
        whole = Roster(
            roster.sensors,
            roster.sites,
            ("all",),
            np.zeros_like(roster.owner),
            roster.links[:0],
            roster.owner,
            roster.agents,
        )
        return Blueprint(whole, self.deployed.model, window=self.deployed.window)

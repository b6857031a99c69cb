"""All that agents share before any message is sent."""

import hashlib
import json
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..model.arrays import Indices, runs
from ..model.geometry import graph
from ..model.geometry.roster import Roster
from ..model.geometry.sites import GEOGRAPHIC, GEOGRAPHIC_3D, PLANAR, Sites
from ..model.geometry.space import Space
from ..model.layout import Layout
from ..model.model import Model
from ..model.schema import Floats, Integers, Positive, Record
from ..model.settings import ModelSettings
from ..protocols.network.consensus import Consensus
from ..protocols.network.mesh import Mesh

# Of the algorithms. Raise it whenever an agent would send or answer anything else for the same inputs. Nodes of
# different revisions refuse to compute together, and a replay checks only the traces of its own.
REVISION = 3

PublicKey = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


class BlueprintRecord(Record):
    """A blueprint as it is stored. `links` is flat: the two ends of each link in turn."""

    version: Literal[1] = 1
    model: ModelSettings
    consensus: Consensus
    window: Positive | None
    sensors: tuple[str, ...]
    axes: tuple[str, ...]
    coordinates: Floats
    covariates: dict[str, Floats]
    agents: tuple[str, ...]
    owner: Integers
    links: Integers
    keys: tuple[PublicKey, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        size = len(self.sensors)
        if (
            not size
            or not self.axes
            or self.axes not in (GEOGRAPHIC, GEOGRAPHIC_3D, PLANAR[: len(self.axes)])
        ):
            raise ValueError("the roster needs sensors, and the axes x, y, z or lon, lat")
        shapes = {column.shape for column in (self.owner, *self.covariates.values())}
        if self.coordinates.shape != (size, len(self.axes)) or shapes != {(size,)}:
            raise ValueError("the roster's columns differ in length")
        if len(self.links) % 2 or max(self.owner.max(), self.links.max(initial=0)) >= len(self.agents):
            raise ValueError("the roster names an agent that it does not list")
        if len(self.keys) not in (0, len(self.agents)):
            raise ValueError("the roster needs a key for each agent, or none")
        return self


def check_algorithm(model: Model, consensus: Consensus) -> None:
    """Refuse a `solver.algorithm` that is unknown, or cannot serve the model."""
    if not model.settings.solver.direct:
        from ..protocols.algorithms.running import algorithm_of  # which most nodes do without

        algorithm_of(model, consensus)


class Blueprint:
    """The roster, the model, the kind of sum, and the length of the window in seconds (None: all readings).

    It also remembers what follows from these alone, so that agents in one process work that out once.
    """

    def __init__(
        self,
        roster: Roster,
        model: Model,
        consensus: Consensus = "tree",
        window: float | None = None,
        keys: tuple[str, ...] = (),
    ) -> None:
        self.keys = keys  # with which the agents sign their records, where they share them
        self.roster = roster
        self.model = model
        self.consensus: Consensus = consensus
        self.window = window
        self._space = Space(roster.sites, model.settings.kernel.stretch)
        self._meshes: Callable[[frozenset[tuple[int, int]]], dict[int, Mesh]] = lru_cache(8)(
            self._find_meshes
        )
        self._layout_of_mesh: Callable[[Mesh], Layout] = lru_cache(8)(self._find_layout)
        self._layout: Callable[[bytes], Layout] = lru_cache(4)(self._make_layout)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        """A copy starts with nothing remembered."""
        return type(self), (self.roster, self.model, self.consensus, self.window, self.keys)

    @classmethod
    def from_record(cls, record: BlueprintRecord, plugins: Mapping[str, object] | None = None) -> Self:
        sites = Sites(record.coordinates, record.axes, record.covariates)
        roster = Roster(record.sensors, sites, record.agents, record.owner, record.links.reshape(-1, 2))
        model = Model(record.model, plugins or {})
        model.check(sites)
        check_algorithm(model, record.consensus)
        return cls(roster, model, record.consensus, record.window, record.keys)

    def record(self) -> BlueprintRecord:
        roster = self.roster
        return BlueprintRecord(
            model=self.model.settings,
            consensus=self.consensus,
            window=self.window,
            sensors=roster.sensors,
            axes=roster.sites.axes,
            coordinates=roster.sites.coordinates,
            covariates=dict(roster.sites.covariates),
            agents=roster.agents,
            owner=roster.owner,
            links=roster.links.ravel(),
            keys=self.keys,
        )

    def canonical(self) -> str:
        """As JSON that no library's version can move. A key that has its default is left out."""
        content = self.record().model_dump(mode="json", exclude_defaults=True)
        return json.dumps(content, sort_keys=True, separators=(",", ":"), ensure_ascii=False)

    @cached_property
    def digest(self) -> bytes:
        """Eight bytes that stand for the blueprint."""
        return hashlib.blake2b(self.canonical().encode(), digest_size=8).digest()

    @cached_property
    def fingerprint(self) -> bytes:
        """Differs between agents that must not compute together: the digest, and the revision of the algorithms."""
        return self.digest + bytes([REVISION])

    def mesh(self, agent: int, broken: frozenset[tuple[int, int]]) -> Mesh:
        """The piece of the network that an agent is in, without the broken links."""
        return self._meshes(broken)[agent]

    def layout_of(self, mesh: Mesh) -> Layout:
        return self._layout_of_mesh(mesh)

    def layout(self, sensors: Indices) -> Layout:
        return self._layout(sensors.tobytes())

    def _find_meshes(self, broken: frozenset[tuple[int, int]]) -> dict[int, Mesh]:
        neighbours = list(self.roster.neighbours)
        for link in broken:
            for agent, peer in (link, link[::-1]):
                neighbours[agent] = tuple(other for other in neighbours[agent] if other != peer)
        meshes = [Mesh(neighbours, members.tolist()) for _, members in runs(graph.components(neighbours))]
        return {agent: mesh for mesh in meshes for agent in mesh.members}

    def _find_layout(self, mesh: Mesh) -> Layout:
        return self.layout(np.flatnonzero(np.isin(self.roster.owner, mesh.members)))

    def _make_layout(self, sensors: bytes) -> Layout:
        return Layout(
            self.roster, self._space, self.model.settings.seed, np.frombuffer(sensors, dtype=np.int64)
        )

"""From the user's coordinates to positions in which distance is Euclidean."""

import numpy as np

from ..arrays import Matrix, Vector
from ..settings import Anisotropy
from .sites import Sites

EARTH_RADIUS = 6371.0  # km


def ground_positions(sites: Sites) -> Matrix:
    """Positions for true distances. Longitude and latitude go onto a sphere in km, so distances are chords.

    A depth or height beside them becomes a fourth axis, in km too.
    """
    if not sites.geographic:
        return sites.coordinates
    lon, lat = np.radians(sites.coordinates[:, :2]).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.hstack([EARTH_RADIUS * unit, sites.coordinates[:, 2:] / 1000])


def central_longitude(sites: Sites) -> float:
    """The mean direction of the longitudes, in degrees."""
    lon = np.radians(sites.coordinates[:, 0])
    return float(np.degrees(np.arctan2(np.sin(lon).sum(), np.cos(lon).sum())))


def unwrapped(sites: Sites, longitude: float) -> Matrix:
    """The coordinates, with longitudes moved by whole turns to lie within 180 degrees of `longitude`."""
    if not sites.geographic:
        return sites.coordinates
    lon = sites.coordinates[:, 0]
    return np.column_stack([lon - 360 * np.round((lon - longitude) / 360), sites.coordinates[:, 1:]])


class Space:
    """Positions for the kernel: distances across the main direction of anisotropy, and along z, are stretched."""

    def __init__(self, sensors: Sites, anisotropy: Anisotropy | None) -> None:
        self.anisotropy = anisotropy
        self._stretch: tuple[Vector, Matrix] | None = None
        if anisotropy is not None:
            centre = ground_positions(sensors).mean(axis=0)
            axes = local_axes(centre) if sensors.geographic else np.eye(len(centre))
            turn = stretching(len(centre), anisotropy.ratio, anisotropy.angle, anisotropy.vertical)
            self._stretch = centre, turn @ axes

    def positions(self, sites: Sites) -> Matrix:
        ground = ground_positions(sites)
        if self._stretch is None:
            return ground
        centre, matrix = self._stretch
        return np.einsum("ij,kj->ik", ground - centre, matrix)


def stretching(size: int, ratio: float, angle: float, vertical: float | None) -> Matrix:
    """The map to the kernel's axes from east, north and any others, of which z is the last."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    turn = np.eye(size)
    turn[:2, :2] = [[cosine / ratio, -sine / ratio], [sine, cosine]]
    turn[-1] /= vertical or 1.0
    return turn


def local_axes(centre: Vector) -> Matrix:
    """East, north and up at a position on the globe, and then any z."""
    lon, lat = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(centre[0], centre[1]))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    axes = np.eye(len(centre))
    axes[:3, :3] = east, np.cross(up, east), up
    return axes

"""From the user's coordinates to positions in which distance is Euclidean."""

import numpy as np

from ..arrays import Matrix, Vector
from ..settings import Anisotropy
from .sites import Sites

EARTH_RADIUS = 6371.0  # km


def ground_positions(sites: Sites) -> Matrix:
    """Positions for true distances. Longitude and latitude go onto a sphere in km, so distances are chords."""
    if not sites.geographic:
        return sites.coordinates
    lon, lat = np.radians(sites.coordinates).T
    return EARTH_RADIUS * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def central_longitude(sites: Sites) -> float:
    """The mean direction of the longitudes, in degrees."""
    lon = np.radians(sites.coordinates[:, 0])
    return float(np.degrees(np.arctan2(np.sin(lon).sum(), np.cos(lon).sum())))


def unwrapped(sites: Sites, longitude: float) -> Matrix:
    """The coordinates, with longitudes moved by whole turns to lie within 180 degrees of `longitude`."""
    if not sites.geographic:
        return sites.coordinates
    lon, lat = sites.coordinates.T
    return np.column_stack([lon - 360 * np.round((lon - longitude) / 360), lat])


class Space:
    """Positions for the kernel: distances across the main direction of anisotropy are stretched."""

    def __init__(self, sensors: Sites, anisotropy: Anisotropy | None) -> None:
        self._stretch: tuple[Vector, Matrix] | None = None
        if anisotropy is not None:
            centre = ground_positions(sensors).mean(axis=0)
            axes = _east_north_up(centre) if sensors.geographic else np.eye(len(centre))
            sine, cosine = np.sin(np.radians(anisotropy.angle)), np.cos(np.radians(anisotropy.angle))
            turn = np.eye(len(centre))
            turn[:2, :2] = [[cosine / anisotropy.ratio, -sine / anisotropy.ratio], [sine, cosine]]
            self._stretch = centre, turn @ axes

    def positions(self, sites: Sites) -> Matrix:
        ground = ground_positions(sites)
        if self._stretch is None:
            return ground
        centre, matrix = self._stretch
        return np.einsum("ij,kj->ik", ground - centre, matrix)


def _east_north_up(centre: Vector) -> Matrix:
    lon, lat = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(centre[0], centre[1]))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([east, np.cross(up, east), up])

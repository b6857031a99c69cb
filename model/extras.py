"""The libraries that a plain install leaves out, and the extra that brings each."""

from importlib.util import find_spec

from .errors import InputError

EXTRA_OF = {
    "aiohttp": "web",
    "netCDF4": "netcdf",
    "pandas": "pandas",
    "prometheus_client": "web",
    "pyogrio": "gis",
    "pyproj": "gis",
    "rasterio": "gis",
    "shapely": "gis",
    "sklearn": "sklearn",
    "xarray": "xarray",
}


def is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ImportError:  # from an import hook that hides it
        return False


def require_extra(module: str, who: str, extra: str | None = None) -> None:
    """Refuse in one line if `module` is not installed. `who` needs it: a setting, a file or a method."""
    if not is_installed(module):
        raise InputError(
            f"{who} needs {module}. Install it with: pip install 'fieldmesh[{extra or EXTRA_OF[module]}]'"
        )

"""The files that GIS programs leave beside a raster: overviews, statistics, masks and a coordinate system."""

from pathlib import Path

from ....model.errors import InputError

_APPENDED = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux")


def remove_companions(raster: Path, *others: Path) -> None:
    """GDAL believes them over the raster itself, so they must go when it is replaced."""
    appended = [raster.with_name(raster.name + ending) for ending in _APPENDED]
    names = {path.name.lower() for path in (*appended, *others, *map(raster.with_suffix, (".aux", ".rrd")))}
    # GDAL finds them in any letter case.
    for path in [path for path in raster.parent.iterdir() if path.name.lower() in names and path.is_file()]:
        try:
            path.unlink()
        except OSError as error:
            raise InputError(
                f"{path} describes the old {raster.name}, and cannot be removed: {error.strerror}. Close the "
                "program that has it open, or choose another folder with --out."
            ) from None

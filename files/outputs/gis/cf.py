"""What a file says about its numbers: names, units and the coordinate system, in the words of the CF conventions."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

from ....model.geometry.sites import Sites
from .crs import parsed

_MEANINGS = {
    "prior_mean": "fitted mean of {}",
    "mean": "{}",
    "std": "standard deviation of {}",
    "std_plugin": "standard deviation of {}, with the mean's parameters taken as known",
    "std_reading": "standard deviation of a new reading of {}",
    "lower": "lower end of the 95% band of {}",
    "upper": "upper end of the 95% band of {}",
}
_ON_SCALE = {"log": "the logarithm of {}", "sqrt": "the square root of {}"}
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}
# Usual spellings that UDUNITS, which CF names, does not know or takes for coulombs and farads.
_SPELLINGS = {
    "degC": r"(deg\.? |degrees? |º ?|° )?c|deg(rees?|\.)? (celsius|centigrade)",
    "degF": r"(deg\.? |degrees? |º ?|° )?f|deg(rees?|\.)? fahrenheit",
    "ppb": "parts per billion",
    "ppm": "parts per million",
    "ug/m3": r"(ug/m3|micrograms/cubic meter) \(?(lc|sc|25 c)\)?|micrograms(/| per )cubic met(er|re)",
    "%": r"% ?rh|percent relative humidity",
}
_LENGTHS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    scale: str
    warnings: tuple[str, ...]

    def unit_of(self, layer: str) -> str:
        """A std stays on the model's scale, where the readings' unit does not hold."""
        if layer.startswith("std") and self.scale in _ON_SCALE:
            return "1" if self.scale == "log" else ""
        return self.unit or "degree" * (self.scale == "angle")

    def of_layer(self, layer: str) -> dict[str, Any]:
        name = _ON_SCALE.get(self.scale, "{}").format(self.name) if layer.startswith("std") else self.name
        found = {
            "long_name": _MEANINGS.get(layer, layer).format(name),
            "units": _in_udunits(self.unit_of(layer)),
        }
        found["ancillary_variables"] = "std lower upper" * (layer == "mean")
        return {key: text for key, text in found.items() if text}

    def attributes(self) -> dict[str, str]:
        """A file travels without its summary, so it carries the warnings."""
        found = {"Conventions": "CF-1.8", "title": f"Estimate of {self.name}", "source": "fieldmesh"}
        found["history"] = "Written by fieldmesh"  # with no date, so that equal results give equal bytes
        return found | ({"comment": "\n".join(self.warnings)} if self.warnings else {})


def _in_udunits(unit: str) -> str:
    return next((name for name, forms in _SPELLINGS.items() if re.fullmatch(forms, unit.lower())), unit)


def grid_mapping(points: Sites, crs: str | None) -> dict[str, Any]:
    if crs is None or len(points.axes) == 1:
        return dict(_WGS84) if points.geographic else {}
    with warnings.catch_warnings(action="ignore"):  # about parameters that only the WKT holds
        return parsed(crs).to_cf()


def axis_attributes(points: Sites, crs: str | None) -> dict[str, dict[str, Any]]:
    """Nothing says whether z is a height or a depth, so it claims to be neither."""
    east, north = _plane(points, crs)
    found = [east | {"axis": "X"}, north | {"axis": "Y"}, {"units": "m"} if points.geographic else {}]
    time = {"standard_name": "time", "long_name": "time", "axis": "T"}
    return {name: {"long_name": name} | own for name, own in zip(points.axes, found, strict=False)} | {
        "time": time
    }


def _plane(points: Sites, crs: str | None) -> tuple[dict[str, str], ...]:
    system = None if crs is None else parsed(crs)
    if system is not None and system.is_geographic and system.is_derived:  # as under a rotated pole
        names, units = ("grid_longitude", "grid_latitude"), ("degrees",) * 2
    elif points.geographic or (system is not None and system.is_geographic):
        names, units = ("longitude", "latitude"), ("degrees_east", "degrees_north")
    elif system is None:
        return {}, {}
    else:
        unit = system.axis_info[0]
        length = _LENGTHS.get(unit.unit_name, f"{unit.unit_conversion_factor!r} m")
        names, units = ("projection_x_coordinate", "projection_y_coordinate"), (length,) * 2
    return tuple({"standard_name": name, "units": unit} for name, unit in zip(names, units, strict=True))

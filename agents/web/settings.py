"""The sections `[web]` and `[home_assistant]`. docs/live/web.md explains each key."""

import re
from difflib import get_close_matches
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from ...model import limits
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.schema import Number, Section
from ...model.units import canonical
from ...transport.carrier import Address, check_topic, label
from ...views.backdrop import PageSettings

_GASES = "μg/m³ ppb"
_PRESSURES = "hPa Pa kPa mPa bar cbar mbar atm inHg inH₂O mmHg psi"
_SPEEDS = "m/s km/h mph kn ft/s in/s mm/s m/min Beaufort"
_RAIN = "mm/h mm/d in/h in/d"
# Home Assistant's classes of measurements, as of its release 2026.11, with units that it accepts for each.
_DEVICE_CLASSES = {
    "absolute_humidity": "g/m³ mg/m³",
    "apparent_power": "VA kVA mVA",
    "aqi": "",
    "area": "m² cm² mm² km² ha ac in² ft² yd² mi²",
    "atmospheric_pressure": _PRESSURES,
    "battery": "%",
    "blood_glucose_concentration": "mg/dL mmol/L",
    "carbon_dioxide": "ppm",
    "carbon_monoxide": f"{_GASES} ppm mg/m³",
    "conductivity": "μS/cm mS/cm S/cm",
    "current": "A mA μA",
    "data_rate": "bit/s kbit/s Mbit/s Gbit/s B/s kB/s MB/s GB/s KiB/s MiB/s GiB/s",
    "data_size": "bit kbit Mbit Gbit B kB MB GB TB PB EB ZB YB KiB MiB GiB TiB PiB EiB ZiB YiB",
    "distance": "m mm cm km in ft yd mi nmi",
    "duration": "s μs ms min h d",
    "energy_distance": "kWh/100km Wh/km km/kWh mi/kWh",
    "energy_storage": "J kJ MJ GJ mWh Wh kWh MWh GWh TWh cal kcal Mcal Gcal thm",
    "frequency": "Hz mHz kHz MHz GHz",
    "humidity": "%",
    "illuminance": "lx",
    "irradiance": "W/m² BTU/(h⋅ft²)",
    "moisture": "%",
    "nitrogen_dioxide": f"{_GASES} ppm",
    "nitrogen_monoxide": _GASES,
    "nitrous_oxide": "μg/m³",
    "ozone": f"{_GASES} ppm",
    "ph": "",
    **dict.fromkeys(("pm1", "pm25", "pm4", "pm10"), "μg/m³"),
    "power": "W mW kW MW GW TW",
    "power_factor": "%",
    "precipitation": "mm cm in",
    "precipitation_intensity": _RAIN,
    "pressure": _PRESSURES,
    "radon": "Bq/m³ pCi/L",
    "reactive_power": "var mvar kvar",
    "signal_strength": "dB dBm",
    "sound_pressure": "dB dBA",
    "speed": f"{_SPEEDS} {_RAIN}",
    "sulphur_dioxide": _GASES,
    "temperature": "°C °F K",
    "temperature_delta": "°C °F K",
    "volatile_organic_compounds": "μg/m³ mg/m³",
    "volatile_organic_compounds_parts": "ppm ppb",
    "voltage": "V μV mV kV MV",
    "volume_flow_rate": "m³/s m³/min m³/h L/s L/min L/h mL/s ft³/min gal/min gal/h gal/d",
    "volume_storage": "m³ L mL ft³ gal CCF MCF",
    "weight": "kg g mg μg lb oz st",
    "wind_direction": "°",
    "wind_speed": _SPEEDS,
}


def _address(text: str) -> str:
    Address.parse(text)
    return text


def _host(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,253}|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*", text):
        raise ValueError(f"{text!r:.60} is no host's name. Leave out the scheme and the port.")
    return text.lower()


class WebSettings(PageSettings):
    """With no `listen` there is no server, and the other keys shape field.html."""

    listen: Annotated[str, AfterValidator(_address)] | None = None
    hosts: tuple[Annotated[str, AfterValidator(_host)], ...] = ()
    certificate: str | None = None
    key: str | None = None
    token_file: str | None = None


class HomeAssistantSettings(Section):
    points: Annotated[
        dict[Annotated[str, Field(min_length=1, max_length=200)], tuple[Number, ...]],
        Field(min_length=1, max_length=limits.NAMED_POINTS),
    ]
    agent: str | None = None  # that publishes them; default: the first
    prefix: Annotated[str, AfterValidator(check_topic)] = "homeassistant"
    device_class: Annotated[str, Field(pattern=r"^[a-z0-9_]+$")] | None = None

    def unit_for(self, unit: str | None, scale: str) -> str | None:
        """The readings' unit as Home Assistant spells it. Refuses what would make it drop the sensor."""
        symbol = "°" if scale == "angle" else canonical(unit or "")
        if (kind := self.device_class) is None:
            return symbol or None
        if kind not in _DEVICE_CLASSES:
            near = " or ".join(f'"{name}"' for name in get_close_matches(kind, _DEVICE_CLASSES))
            advice = f"Write {near}, or leave it out." if near else "Leave it out."
            raise InputError(
                f'home_assistant.device_class: Home Assistant has no class of measurements "{kind}". {advice}'
            )
        if not symbol or symbol.lower() == kind:  # "pH" and "AQI" name their class, which has no unit
            return None
        units = _DEVICE_CLASSES[kind].split()
        for spelling in units:
            if canonical(spelling) == symbol:
                return spelling
        takes = f"in {', '.join(units)}" if units else "with no unit"
        raise InputError(
            f'home_assistant.device_class: Home Assistant takes "{kind}" {takes}, '
            f'but the readings are in "{symbol:.40}". Mend data.unit, or leave the class out.'
        )

    def sites(self, sensors: Sites) -> Sites:
        return points_like(
            sensors, [(f"home_assistant.points.{name}", row) for name, row in self.points.items()]
        )


class PointTopics(NamedTuple):
    """Names stand in topics as labels, which hold only what discovery allows: letters, digits, `-` and `_`."""

    discovery: str  # Home Assistant's prefix
    network: str  # the network's
    agent: str

    @property
    def device(self) -> str:
        return f"{label(self.network)}_{label(self.agent)}"

    @property
    def birth(self) -> str:
        return f"{self.discovery}/status"

    @property
    def availability(self) -> str:
        return f"{self.network}/points/{label(self.agent)}"

    def config(self, entity: str) -> str:
        return f"{self.discovery}/sensor/{self.device}/{entity}/config"

    @property
    def event_config(self) -> str:
        return f"{self.discovery}/binary_sensor/{self.device}/event/config"

    def state(self, point: str) -> str:
        return f"{self.availability}/{point}"


def points_like(sensors: Sites, rows: list[tuple[str, tuple[float, ...]]]) -> Sites:
    """Points from their coordinates and then their covariates. Each comes with its name, for an error."""
    names, axes = (*sensors.axes, *sensors.covariates), len(sensors.axes)
    for where, row in rows:
        if len(row) != len(names):
            raise InputError(f"{where}: a point of this network is the numbers {','.join(names)}.")
    covariates = {name: [row[at] for _, row in rows] for at, name in enumerate(names) if at >= axes}
    places = [row[:axes] for _, row in rows]
    return Sites.of(places, covariates, geographic=sensors.geographic, what="points")

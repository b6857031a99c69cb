import pytest
from cf_units import Unit

from fieldmesh.model.units import canonical, in_udunits


@pytest.mark.parametrize(
    ("symbol", "spellings"),
    [
        ("μg/m³", "ug/m3|\u00b5g/m3|ug m-3|µg·m⁻³|ug/m^3|UG/M3|ug_m3|micrograms per cubic metre"),
        ("°C", "C|degC|deg_c|º C|℃|Degrees Celsius"),
        ("%", "%RH|% r.h.|pct"),
        ("km/h", "kph|km/hr|km h-1|kilometres per hour"),
        ("mm/d", "mm/day|mm d-1"),
        ("Mg/ha", "Mg/ha|Mg ha-1"),
        ("μSv/h", "uSv/hr"),
        ("km²", "km2|km^2"),
        ("mM", "mM"),
        ("degrees_east", "degrees_east"),
    ],
)
def test_spellings_of_a_unit_have_one_symbol(symbol, spellings):
    assert {canonical(spelling) for spelling in [symbol, *spellings.split("|")]} == {symbol}


@pytest.mark.parametrize(
    ("unit", "size", "base"),
    [
        ("mb", 100, "Pa"),
        ("hpa", 100, "Pa"),
        ("KPA", 1000, "Pa"),
        ("pa", 1, "Pa"),
        ("mph", 0.44704, "m/s"),
        ("kph", 1 / 3.6, "m/s"),
        ("kn", 1852 / 3600, "m/s"),
        ("nmi", 1852, "m"),
        ("nmi/h", 1852 / 3600, "m/s"),
        ("cfs", 0.3048**3, "m3/s"),
        ("gal/min", 3.785412 / 60, "L/s"),
        ("deg", 1, "degree"),
        ("C", 274.15, "K"),
        ("Deg F", -17.22222, "degC"),
        ("%RH", 0.01, "1"),
        ("‰", 1e-3, "1"),
        ("PPM", 1e-6, "1"),
        ("pptv", 1e-12, "1"),
        ("pH", 1, "1"),
        ("dB(A)", 10**0.1, "1"),
        ("UG/M3", 1e-9, "kg/m3"),
        ("us/cm", 1e-4, "S/m"),
    ],
)
def test_udunits_reads_what_was_meant(unit, size, base):
    assert Unit(in_udunits(unit)).convert(1.0, base) == pytest.approx(size, rel=1e-6, abs=0)


@pytest.mark.parametrize(("unit", "kelvin"), [("°C", 0.3), ("F", 0.3 / 1.8), ("K", 0.3)])
def test_a_difference_of_temperatures_has_no_zero_point(unit, kelvin):
    assert Unit(in_udunits(unit, difference=True)).convert(0.3, "K") == pytest.approx(kelvin)


def test_ppt_is_per_thousand_of_salinity_and_else_is_not_guessed():
    assert Unit(in_udunits("ppt", "bottom_sal")).convert(35.0, "%") == pytest.approx(3.5)
    assert in_udunits("ppt", "value") == ""

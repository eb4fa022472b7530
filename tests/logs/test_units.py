import pytest
from scipy import constants

from jaxrl_mpc.logs.units import conversion


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (30, "psig", "bar", (30 * constants.psi + constants.atm) / constants.bar),
        (2, "bara", "kPa g", 200 - constants.atm / 1000),
        (2, "bar", "kPag", 200),
        (1, "MBAR", "Pa", 100),
        (98.6, "deg F", "K", constants.convert_temperature(98.6, "F", "K")),
        (300, "K", "℃", 300 - constants.zero_Celsius),
        (1, "bbl/d", "L min-1", 1000 * constants.barrel / 1440),
        (1, "gpm", "m^3/h", 60 * constants.gallon),
        (3.6, "t/h", "kg/s", 1),
        (1, "SLPM", "sL/min", 1),
        (1, "kJ/s", "W", 1000),
        (40, "%", "", 0.4),
        (5, "g/kg", "1", 0.005),
        (7, "widgets", "Widgets", 7),
    ],
)
def test_converts_both_ways(value, source, target, expected):
    convert = conversion(source, target)
    assert convert.to_signal(value) == pytest.approx(expected)
    assert convert.to_tag(expected) == pytest.approx(value)

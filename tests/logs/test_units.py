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


def _temperatures(read_heater, heading, time="time", **tag):
    text = f"{time}\t{heading}\n0\t50\n2\t68\n4\t86\n"
    return read_heater(text, ("outputs",), tags={"time": time, "temp": {"name": heading, **tag}})


@pytest.mark.parametrize(
    "heading",
    ["T/°F", "T [°F]", "T (degF)", "T (F)", "TI_101_F", "TI-101 °F", "T in degF", "T, F", "T°F"],
)
@pytest.mark.parametrize("time", ["t/min", "t [min]", "Zeit in min", "run_min", "t (minutes)"])
def test_a_heading_that_is_named_whole_keeps_its_unit(read_heater, heading, time):
    log = _temperatures(read_heater, heading, time)
    assert log.time.tolist() == [0, 120, 240]
    assert log.outputs[:, 0] == pytest.approx([10, 20, 30])


@pytest.mark.parametrize(
    "heading", ["TI101 (filtered)", "AI[3]", "TI/101", "T (A)", "T_in", "T_c", "TI101.PV", "T_1"]
)
def test_a_label_in_a_named_heading_is_no_unit(read_heater, heading):
    assert _temperatures(read_heater, heading).outputs[:, 0].tolist() == [50, 68, 86]


@pytest.mark.parametrize("heading", ["T_f", "T [bar]", "T/kPa", "T_kg_h", "T [°R]"])
def test_a_doubtful_or_wrong_unit_in_a_named_heading_is_asked_for(read_heater, heading):
    with pytest.raises(ValueError, match=r"set log\.tags\.temp\.unit"):
        _temperatures(read_heater, heading)
    assert _temperatures(read_heater, heading, unit="°F").outputs[0, 0] == pytest.approx(10)


def test_a_tag_of_the_long_format_keeps_its_unit(read_heater):
    text = "time,tag,value\n0,T/°F,50\n0,h/cm,120\n10,T/°F,68\n10,h/cm,130\n"
    log = read_heater(text, ("outputs",), tags={"temp": "T/°F", "level": "h/cm"})
    assert log.outputs[1] == pytest.approx([20, 1.3])

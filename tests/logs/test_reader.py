"""A file as people save it reads the same as a clean one, or is refused with the cause."""

import datetime
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from jaxrl_mpc.logs import Log, LogError, LogSettings, read_log, write_log
from jaxrl_mpc.process import Output

HEADER = ["time", "gas_1", "valve_1", "pump_pressure", "liquid_1", "temperature"]
VALUES = np.array(
    [
        [0, 2.5, 0.8, 1.298, 7.81, 20.5],
        [10, 2.25, 0.8, 1.301, 7.9, 21],
        [20, 2, 0.75, 1.297, -0.25, 21.125],
        [30, 3.125, 0.7, 1.299, 7.44, 22],
    ]
)
MOMENTS = [
    datetime.datetime(2024, 3, 13, 23, 59, 40) + datetime.timedelta(0, t) for t in VALUES[:, 0]
]


def text(header=HEADER, values=VALUES, times=None, delimiter=","):
    rows = [[f"{x:.12g}" for x in row] for row in values]
    for row, time in zip(rows, times or (), strict=False):
        row[0] = time
    return "".join(delimiter.join(row) + "\n" for row in [header, *rows])


def stamped(time_format):
    return text(times=[moment.strftime(time_format) for moment in MOMENTS], delimiter=";")


def table(log):
    return np.column_stack([log.time, log.inputs, log.disturbances, log.outputs])


CLEAN = text()
EUROPEAN = text(delimiter=";").replace(".", ",")
PLANT_UNITS = np.array([1 / 60, 0.06, 100, 1000, 0.06, 1.8]) * VALUES + [0, 0, 0, -1013.25, 0, 32]
UNITS = ["min", "Sm³/h", "%", "mbar(g)", "m3/h", "°F"]
WITH_UNITS = text([f"{n} [{u}]" for n, u in zip(HEADER, UNITS, strict=True)], PLANT_UNITS)
LINES = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path, tank):
    def read(content, need=("inputs", "disturbances", "outputs"), **settings):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, tank, LogSettings(**settings), need=need)

    return read


SAME = {
    "clean": CLEAN,
    **{e: WITH_UNITS.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": text(delimiter="\t"),
    "aligned": text(delimiter="   ").replace("\n", " \n  "),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "excel's sep line": "sep=;\n" + EUROPEAN,
    "header spelling": text([" TIME ", "Gas 1", "VALVE-1", "Pump  Pressure", "Liquid1", HEADER[5]]),
    "unit suffixes": text(
        ["t_min", "gas_1_Sm3_h", "valve_1 %", '"pump_pressure, mbarg"',
         "liquid_1 （m³/h）", "temperature/degF"],
        PLANT_UNITS,
    ),
    "units row": text(HEADER, PLANT_UNITS).replace("\n", "\n" + ",".join(UNITS) + "\n", 1),
    "units in cells": CLEAN.replace("0.75", "75%").replace("1.301", "130.1 kPa"),
    "titles": "Rig export, March\ntime,12:00\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "remarks, totals": "".join([*LINES[:3], "# stir\n", LINES[0], *LINES[3:], "Mean,1,1,1,1,1"]),
    "extra columns": "".join(f'7,{line[:-1]},"a, ""b""\nc"\n' for line in LINES),
    "set point beside": LINES[0][:-1] + ",gas_1_sp\n" + "".join(x[:-1] + ",9\n" for x in LINES[1:]),
    "newest first": text(values=VALUES[::-1]),
    "repeated row": "".join([*LINES[:3], *LINES[2:]]),
    "typeset minus": CLEAN.replace("-", "−"),
    "thousands": text([*HEADER[:3], "pump_pressure (Pa)", *HEADER[4:]], delimiter=";")
    .replace(".", ",").replace("1,298", "129.800,0").replace("1,301", "130 100")
    .replace("1,297", "129.700").replace("1,299", "129'900"),
    **{
        f: stamped(f)
        for f in (
            "%Y-%m-%d %H:%M:%S",
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%Y-%m-%dT%H:%M:%S-05:00",
            "%d.%m.%y %H:%M:%S,000",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%y %H:%M:%S",
            "%Y-%m-%d %H:%M:%S GMT+1",
            "%a, %B %d, %Y %H:%M:%S",
            "%H:%M:%S",
        )
    },
    "date and time apart": "Date;" + stamped("%d/%m/%Y;%H:%M:%S"),
    "unnamed timestamps": stamped("%Y-%m-%d %H:%M:%S").removeprefix("time"),
}  # fmt: skip


@pytest.mark.parametrize("name", SAME)
def test_reads_as_the_clean_file(read, name):
    assert_allclose(table(read(SAME[name])), VALUES, atol=1e-9)


REFUSED = {
    "": "empty",
    LINES[0]: "no row below the header",
    "a,b\n1,2\n": r"no header row names.*'a', 'b'.*log\.tags\.gas_1",
    CLEAN.replace("valve_1", "choke"): r"no column for valve_1.*'choke'.*log\.tags\.valve_1",
    CLEAN.replace("time", "x"): r"no time column.*log\.tags\.time",
    CLEAN.replace("temperature", "Gas 1").replace("gas_1", "GAS_1"): "columns 2.*and 6.*both be",
    CLEAN.replace("gas_1", "gas_1 (kg/h)"): r"row 1, column 'gas_1 \(kg/h\)'.*does not convert",
    CLEAN.replace("gas_1", "gas_1 (Nm3/h)"): "different gas temperatures",
    CLEAN.replace("7.9", "about 8"): r"row 3, column 'liquid_1': 'about 8'.*log\.missing",
    CLEAN.replace("7.9", "-9999"): r"row 3, column 'liquid_1': -9999 L/min.*log\.implausible",
    CLEAN.replace("7.9", "inf"): "row 3, column 'liquid_1': inf",
    CLEAN.replace("20.5", "-300"): "row 2, column 'temperature': -300 °C is implausible",
    text(values=VALUES * [1, 1, 100, 1, 1, 1]): r"row 2, column 'valve_1': 80 is.*valve_1\.unit",
    CLEAN.replace("7.9", "7,9"): "row 3 has 7 cells",
    CLEAN.replace("7.9", '"7.9'): "line 3: a quotation mark",
    CLEAN.replace("\n10,", "\n,"): "row 3, column 'time'.*no time",
    CLEAN.replace("\n20,", "\n5,"): "row 4, column 'time': the time goes back by 5 s",
    ";".join(HEADER) + "\n0;2,500;1;1;7;20\n": r"row 2, column 'gas_1'.*log\.decimal",
    stamped("%d/%m/%Y %H:%M:%S").replace("13/", "04/").replace("14/", "05/"): "row 4.*date_order",
    stamped("%Y-%m-%d %H:%M:%S").replace("-14", "-41"): "row 4.*is not a date",
    stamped("%M:%S"): r"hours:minutes or minutes:seconds; set log\.time_format",
    text(times=["45000.0001", "45000.0002", "45000.0003", "45000.0004"]): "count of days",
    "\0\1\2\3" * 100: "neither a text table",
    "PK\x03\x04 cut short": "damaged",
}


@pytest.mark.parametrize("content", REFUSED, ids=range(len(REFUSED)))
def test_refuses_in_one_line_with_the_cause(read, content):
    with pytest.raises(LogError, match=r"log\.csv: .*" + REFUSED[content]) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


def test_settings_settle_what_is_ambiguous(read):
    dates = stamped("%d/%m/%Y %H:%M:%S").replace("13/", "04/").replace("14/", "05/")
    assert_array_equal(read(dates, date_order="dmy").time, VALUES[:, 0])
    assert read(dates, date_order="mdy").time[2] == 20 + 29 * 86400
    assert_array_equal(read(stamped("%M:%S"), time_format="%M:%S").time, VALUES[:, 0])
    packed = "%Y%m%d%H%M%S"
    assert_array_equal(read(stamped(packed), time_format=packed).time, VALUES[:, 0])
    assert read(";".join(HEADER) + "\n0;2,500;1;1;7;20\n", decimal=",").inputs[0, 0] == 2.5
    for cell, settings in (
        ("-9999", {"missing": [-9999]}),
        ("Feil", {"missing": ["feil"]}),
        ("-9999", {"implausible": "drop"}),
    ):
        log = read(CLEAN.replace("7.9", cell), **settings)
        assert_array_equal(log.outputs[:, 0], [7.81, np.nan, -0.25, 7.44])
        assert "row 3" in log.notes[0]


def test_a_code_page_must_be_named(read):
    with pytest.raises(LogError, match=r'set log\.encoding, such as "cp1252"'):
        read(WITH_UNITS.encode("cp1252"))
    for encoding in "cp1252", "utf-8-sig", "utf-16":  # A byte-order mark overrides the setting.
        assert_allclose(
            table(read(WITH_UNITS.encode(encoding), encoding="cp1252")), VALUES, atol=1e-9
        )


def test_two_stray_quotation_marks_hide_no_rows(read):
    remarks = ["remark", '"open', "", 'shut"', ""]
    with pytest.raises(LogError, match="row 2: a quotation mark"):
        read("".join(f"{line[:-1]},{x}\n" for line, x in zip(LINES, remarks, strict=True)))


def test_timezone_undoes_the_end_of_summer_time(read):
    content = text(times=[f"2024-10-27 02:{t}" for t in ("59:40", "59:50", "00:00", "00:10")])
    with pytest.raises(LogError, match=r"row 4.*log\.timezone"):
        read(content)
    assert_array_equal(read(content, timezone="Europe/Oslo").time, VALUES[:, 0])


def test_tags_map_names_units_and_constants(read):
    values = VALUES * [1000, 1, 16, 1, 1, 1] + [0, 0, 4, 0, 0, 273.15]
    content = text(["Tick", "Газ", "CV-101 (mA)", "spare", "FI101.PV", "TI 1 [°C]"], values)
    tags = {
        "time": {"name": "Tick", "unit": "ms"},
        "gas_1": "Газ",
        "valve_1": {"name": "CV-101", "scale": 1 / 16, "offset": -0.25},
        "pump_pressure": {"constant": 0.3, "unit": "barg"},
        "liquid_1": "fi101.pv",
        "temperature": {"name": "TI 1", "unit": "K"},
    }
    expected = VALUES.copy()
    expected[:, 3] = 1.31325
    assert_allclose(table(read(content.encode("cp1251"), tags=tags, encoding="cp1251")), expected)
    with pytest.raises(ValueError, match="did you mean 'gas_1'"):
        read(CLEAN, tags={"gas1": "x"})
    with pytest.raises(LogError, match=r"no column for liquid_1 \('FI-9'\)"):
        read(CLEAN, tags={"liquid_1": "FI-9"})


@pytest.mark.parametrize(
    "settings",
    [{"encodin": "x"}, {"encoding": "hex"}, {"timezone": "Oslo"}, {"tags": {"a": {"scale": 0}}}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        LogSettings(**settings)


def test_only_needed_signals_are_read(read):
    log = read("time,valve_1,pump_pressure,liquid_1\n0,0.5,1.3,broken\n", need=("disturbances",))
    assert_array_equal(table(log), [[0, np.nan, 0.5, 1.3, np.nan, np.nan]])
    log = read(CLEAN.replace("temperature", "other"))
    assert np.isnan(log.outputs[:, 1]).all()
    assert "temperature" in log.notes[0]


def test_gaps_and_dead_sensors_are_reported(read):
    values = np.tile(VALUES[0], (300, 1))
    values[:, 0] = 10.0 * np.arange(300) + 600 * (np.arange(300) >= 250)
    assert not np.isnan(read(text(values=values)).outputs).any()  # steady and free of noise
    values[:, 4:] += np.random.default_rng(0).normal(0, 0.2, (300, 2))
    values[100:160, 4] = 7.5
    values[20:30, 1] = values[40, 5] = np.nan
    log = read(text(values=values).replace("nan", "I/O Timeout"))
    assert np.flatnonzero(np.isnan(log.inputs)).tolist() == list(range(23, 30))
    assert np.flatnonzero(np.isnan(log.outputs[:, 0])).tolist() == list(range(100, 160))
    assert np.flatnonzero(log.gaps).tolist() == [249]
    notes = "\n".join(log.notes)
    for fact in ("gas_1 is missing in 10 of 300", "row 102 to row 161", "610 s, after row 251"):
        assert fact in notes
    assert not np.isnan(read(text(values=values), frozen_after=np.inf).outputs[:, 0]).any()


def test_a_slow_sensor_is_not_dead(read):
    values = np.tile(VALUES[0], (1200, 1))
    values[:, 0] = np.arange(1200)
    values[:, 4:] += np.random.default_rng(0).normal(0, 0.2, (20, 2)).repeat(60, axis=0)
    assert read(text(values=values)).notes == ()


def test_workbook(tmp_path, tank):
    path = tmp_path / "log.xlsx"
    book = openpyxl.Workbook()
    book.active.append(["Exported on Monday"])
    sheet = book.create_sheet("Run 1")
    for r, row in enumerate([HEADER, *([m, *v[1:]] for m, v in zip(MOMENTS, VALUES, strict=True))]):
        for c, value in enumerate(row):
            sheet.cell(r + 3, c + 2, value)
    sheet["C4"] = "2,5"
    book.save(path)
    assert_array_equal(table(read_log(path, tank)), VALUES)
    book.copy_worksheet(sheet)["F5"] = "oops"
    book.save(path)
    with pytest.raises(LogError, match=r"'Run 1', 'Run 1 Copy'.*log\.sheet"):
        read_log(path, tank)
    with pytest.raises(LogError, match="row 5, column 'liquid_1': 'oops'"):
        read_log(path, tank, LogSettings(sheet="run 1 copy"))


def test_workbook_in_the_old_binary_format(tmp_path, tank):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm:ss")
    sheet = book.add_sheet("Run 1")
    for c, name in enumerate(HEADER):
        sheet.write(0, c, name)
    for r, (moment, values) in enumerate(zip(MOMENTS, VALUES.tolist(), strict=True), 1):
        sheet.write(r, 0, moment, dated)
        for c, value in enumerate(values[1:], 1):
            sheet.write(r, c, value)
    book.save(str(tmp_path / "LOG.XLS"))
    assert_array_equal(table(read_log(tmp_path / "LOG.XLS", tank)), VALUES)


def test_size_limits_and_missing_files(read, tmp_path, tank, monkeypatch):
    with pytest.raises(LogError, match="No such file"):
        read_log(tmp_path / "absent.csv", tank)
    monkeypatch.setattr("jaxrl_mpc.logs.log.MAX_ROWS", 3)
    with pytest.raises(LogError, match="limit of 3 rows"):
        read(CLEAN)
    monkeypatch.setattr("jaxrl_mpc.logs.log.MAX_BYTES", 10)
    with pytest.raises(LogError, match="GB and the limit"):
        read(CLEAN)


def test_written_logs_read_back_exactly_and_hold_no_formula(tmp_path, tank):
    case = replace(tank, outputs=[Output("=cmd()", noise=1), Output("Tår, ute", noise=1)])
    values = np.random.default_rng(1).uniform(0.5, 1.5, (5000, 6))
    values[:, 0] = values[:, 0].cumsum()
    values[4321, 4] = np.nan
    path = tmp_path / "new" / "log.csv"
    write_log(path, case, Log(values[:, 0], values[:, 1:2], values[:, 2:4], values[:, 4:]))
    assert ",'=cmd()," in path.read_text("utf-8-sig")
    assert_array_equal(table(read_log(path, case)), values)

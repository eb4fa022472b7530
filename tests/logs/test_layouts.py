"""One run, as loggers, historians, LabVIEW, NumPy, pandas and spreadsheets lay it out."""

import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from jaxrl_mpc.logs import LogError

SAMPLES = Path(__file__).parent / "samples"
NAMES = ["flow", "heater", "pump", "temp", "level"]
UNITS = ["L/min", "%", "-", "degF", "cm"]
TIME = 10.0 * np.arange(8)


def truth(t):
    drives = [np.where(t < 30, 12, 15), np.where(t < 50, 40, 55), np.where(t < 60, 1, 0)]
    return np.column_stack([*drives, 31 + t / 20, 1.2 + t / 1000])


RUN = truth(TIME)
IN_UNITS = RUN * [1, 1, 1, 1.8, 100] + [0, 0, 0, 32, 0]
FRAME = pd.DataFrame(RUN, pd.Index(TIME, name="time"), NAMES)


def stamp(t, time_format="%Y-%m-%d %H:%M:%S"):
    return f"{datetime.datetime(2025, 2, 17, 23, 59, 55) + datetime.timedelta(0, t):{time_format}}"


def lines(rows, delimiter=","):
    cells = ([x if isinstance(x, str) else f"{x:.10g}" for x in row] for row in rows)
    return "".join(delimiter.join(row) + "\n" for row in cells)


def wide(header, row=lambda t, v: [t, *v], values=RUN, delimiter=","):
    return header + "\n" + lines(map(row, TIME, values), delimiter)


def long(
    header, row=lambda t, name, x: [stamp(t), name, x], values=RUN, delimiter=",", by_tag=False
):
    cells = sorted(np.ndindex(values.shape), key=lambda place: place[by_tag])
    return (
        header + "\n" + lines((row(TIME[i], NAMES[k], values[i, k]) for i, k in cells), delimiter)
    )


def each(*patterns, delimiter=","):
    return delimiter.join(pattern.format(name) for name in NAMES for pattern in patterns)


def savetxt(header, values=RUN, **options):
    np.savetxt(text := io.StringIO(), np.column_stack([TIME, values]), header=header, **options)
    return text.getvalue()


def lvm(x_columns, segments=1, restart=False, samples=None, names=NAMES):
    rows = [["LabVIEW Measurement", ""], ["X_Columns", x_columns], ["***End_of_Header***"]]
    pad = [""] * (x_columns == "Multi")
    for times, values in zip(np.split(TIME, segments), np.split(IN_UNITS, segments), strict=True):
        began = times[0] * restart
        keys = {
            "Samples": [samples or len(times)] * 5,
            "Date": [stamp(began, "%Y/%m/%d")] * 5,
            "Time": [stamp(began, "%H:%M:%S.25")] * 5,
            "Y_Unit_Label": UNITS,
            "X0": [times[0] - began] * 5,
            "Delta_X": [10] * 5,
        }
        rows += [[""], ["Channels", 5]]
        rows += [[key, *(c for x in entries for c in (x, *pad))] for key, entries in keys.items()]
        rows += [["***End_of_Header***"]]
        headings = [c for name in names for c in ("X_Value", name)] if pad else ["X_Value", *names]
        rows += [[*headings, "Comment"]]
        for t, v in zip(times - began, values, strict=True):
            rows += [
                [c for x in v for c in (t, x)] if pad else ["" if x_columns == "No" else t, *v]
            ]
    return lines(rows, "\t")


def signals(log):
    return np.hstack([log.inputs, log.disturbances, log.outputs])


def assert_is_the_run(log):
    assert_allclose(log.time, TIME, atol=1e-6)
    assert_allclose(signals(log), RUN, atol=1e-9)


PLAIN = "time," + each("{}")
BLANKS = PLAIN.replace(",", " ")
UNIT_OF = dict(zip(NAMES, UNITS, strict=True))
SAME = {
    "numpy": savetxt(BLANKS),
    "numpy, commas": savetxt(PLAIN, delimiter=","),
    "numpy, tabs": savetxt(PLAIN.replace(",", "\t"), delimiter="\t"),
    "numpy, a mark of its own": savetxt(PLAIN.replace(",", "\t"), delimiter="\t", comments="#\t"),
    "numpy, remarks": savetxt(f"we log flow heater pump temp level here\n{BLANKS}\nrun 2"),
    "numpy, appended": savetxt(BLANKS).replace("\n3.0", f"\n# {BLANKS}\n#25 1 1 1 1 1\n3.0"),
    "numpy, a label": savetxt("Columns: " + BLANKS),
    "numpy, units": savetxt(f"{BLANKS}\ns {' '.join(UNITS)}", IN_UNITS),
    "numpy, commas and units": savetxt(f"{PLAIN}\ns,{','.join(UNITS)}", IN_UNITS, delimiter=","),
    "numpy, commas in the header alone": savetxt(PLAIN.replace(",", ", ")),
    "tabs that line up": wide("time\t\tflow\theater\t\tpump\ttemp\tlevel", delimiter="\t"),
    "steam's quality": wide(PLAIN + ",flow quality", lambda t, v: [t, *v, 0.9 + t / 1e3]),
    "T from zero": wide("T,Runtime," + each("{}"), lambda t, v: [t / 7, f"{t} s", *v]),
    "a first column in minutes": wide("Aika [min]," + each("{}"), lambda t, v: [t / 60, *v]),
    "numpy, spaces in the header alone": savetxt(f"Run 2\n{BLANKS}", delimiter=","),
    "spaced slashes": wide(
        "t / s flow heater / % pump temp / degF level / cm", values=IN_UNITS, delimiter=" "
    ),
    "dotted clock": wide("Date," + PLAIN, lambda t, v: [stamp(t, "%d/%m/%Y,%H.%M.%S"), *v]),
    "matlab": savetxt(BLANKS, comments="% "),
    "slashes": savetxt(BLANKS, comments="// "),
    "row numbers under #, commas": wide("#," + PLAIN, lambda t, v: [t / 10 + 1, t, *v]),
    "spaced units": wide(
        "time (s) flow (L/min) heater (%) pump temp (deg F) level [ cm ]",
        values=IN_UNITS,
        delimiter=" ",
    ),
    "spaced row of units": wide(
        f"{BLANKS}\n[s] [L/min] [%] [-] [deg F] [cm]", values=IN_UNITS, delimiter="  "
    ),
    "spaced timestamps": wide(BLANKS, lambda t, v: [stamp(t), *v], delimiter=" "),
    "spaced date and time": wide("date " + BLANKS, lambda t, v: [stamp(t), *v], delimiter=" "),
    "pandas, printed": FRAME.reset_index().to_string(index=False),
    "pandas, with its index": FRAME.reset_index().to_csv(),
    "pandas, durations": FRAME.set_index(pd.to_timedelta(FRAME.index, "s")).to_csv(),
    "units above": wide(f"Unit,{','.join(UNITS)}\n{PLAIN}", values=IN_UNITS),
    "units above, unlabelled": wide(f"s,{','.join(UNITS)}\n{PLAIN}", values=IN_UNITS),
    "labelled units below": wide(
        f"{PLAIN}\nDescription,a,b,c,d,e\nUnits,{','.join(UNITS)}", values=IN_UNITS
    ),
    "the plant's unit in a title": wide(f"Unit,Reactor 3\n{PLAIN}"),
    "T beside t": wide("T,t," + each("{}"), lambda t, v: [20 + t / 9, t, *v]),
    "T in degrees": wide("T (°C),run_time_min," + each("{}"), lambda t, v: [t, t / 60, *v]),
    "T in a row of units": wide(
        f"T,{each('{}')},Sim time\ndegC,L/min,%,-,degC,m,s", lambda t, v: [t / 5, *v, t]
    ),
    "T beside timestamps": wide(f"T,{each('{}')},logged", lambda t, v: [t / 5, *v, stamp(t)]),
    "T is the time": wide("T," + each("{}")),
    "a pump's hours": wide(PLAIN + ",pump time", lambda t, v: [t, *v, min(t, 60) + 500]),
    "a batch's start": wide(
        "time,flow,heater,pump,batch time,temp,level",
        lambda t, v: [stamp(t), *v[:3], stamp(0), *v[3:]],
    ),
    "a product's quality": wide(PLAIN + ",quality", lambda t, v: [t, *v, t % 3 + 5]),
    "a pump's status": wide(PLAIN + ",pump status", lambda t, v: [t, *v, v[2]]),
    "a row's status": wide(PLAIN + ",Status", lambda t, v: [t, *v, "Running" if t else "Idle"]),
    **{
        f"{on} and {off}": wide(
            PLAIN, lambda t, v, words=(off, on): [t, *v[:2], words[int(v[2])], *v[3:]]
        )
        for on, off in [
            ("On", "Off"),
            ("TRUE", "FALSE"),
            ("Open", "Closed"),
            ("Running", "Stopped"),
        ]
    },
    "long": long("Timestamp,TagName,Value"),
    "long, by tag": long("tag,value,time", lambda t, name, x: [name, x, t], by_tag=True),
    "long, other tags first": long(
        "Tag,Time,Value\n" + lines(["other", stamp(t), "text"] for t in range(300)),
        lambda t, name, x: [name, stamp(t), x],
    ),
    "long, with units": long(
        "DateTime;Point;Reading;Units;Quality",
        lambda t, name, x: [stamp(t), name, f"{x:g}".replace(".", ","), UNIT_OF[name], "Good"],
        IN_UNITS,
        ";",
    ),
    "long, units in tags": long(
        "t,variable,value", lambda t, name, x: [t, f"{name} [{UNIT_OF[name]}]", x], IN_UNITS
    ),
    "long, other words": long("Aika,Positio,Arvo"),
    "long, spaced": long("time tag value", delimiter=" "),
    "long, melted": FRAME.reset_index().melt("time").to_csv(),
    "long, WinCC": long(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        lambda t, name, x: [name, stamp(t, "%d.%m.%Y %H:%M:%S"), x, 1, 45705e6 + t / 0.0864],
        delimiter=";",
    )
    + '"$RT_COUNT$";41;;;\n',
    "long, date and time": long(
        ";Date,Time,Millitm,Tagname,Value,Status,Marker",
        lambda t, name, x: [stamp(t, "%m/%d/%Y,%H:%M:%S"), 0, name, x, "", "B" * int(t == 0)],
    ),
    "long, InfluxDB": long(
        "#datatype,string,long,dateTime,double,string,string\n"
        ",result,table,_time,_value,_field,_measurement",
        lambda t, name, x: ["", "", 0, stamp(t, "%Y-%m-%dT%H:%M:%SZ"), x, name, "rig"],
    ),
    **{f"LabVIEW, {x}": lvm(x) for x in ("One", "Multi", "No")},
    **{f"LabVIEW, {x}, segments": lvm(x, 2) for x in ("One", "Multi", "No")},
    **{f"LabVIEW, {x}, counting afresh": lvm(x, 8, restart=True) for x in ("One", "Multi", "No")},
    "LabVIEW, decimal commas": lvm("No", 2).replace(".", ","),
    "LabVIEW, commas": lvm("One").replace("\t", ","),
}


@pytest.mark.parametrize("name", SAME)
def test_reads_as_the_run(read_heater, name):
    assert_is_the_run(read_heater(SAME[name]))


@pytest.mark.parametrize(
    "name",
    [
        *("plain.csv", "savetxt.txt", "column_T.csv", "unit_row.lvm", "percent_cells.xlsx"),
        *("first_input_missing.csv", "repeated_x.lvm", "on_off.csv", "long.csv", "table.parquet"),
        "spaced_units.txt",
    ],
)
def test_sample_files(read_heater, name):
    assert_is_the_run(read_heater(SAMPLES / name))


REFUSED = {
    "no header": (wide(""), r"no header row; name its 6 columns.*log\.columns"),
    "no time": (wide(each("{}"), lambda t, v: v), r"no time column.*log\.row_spacing"),
    "a rising T": (wide("T," + each("{}"), lambda t, v: [18 + t / 20, *v]), r"log\.tags\.time"),
    "a rising t": (wide(each("{}") + ",t", lambda t, v: [*v, 18 + t / 20]), r"log\.tags\.time"),
    "a residence time": (
        wide(each("{}") + ",residence time [s]", lambda t, v: [*v, 60 + t % 30]),
        r"log\.tags\.time",
    ),
    "two clocks": (
        wide("sim time,wall time," + each("{}"), lambda t, v: [t, t / 9, *v]),
        r"log\.tags\.time",
    ),
    "a flag": (
        wide(PLAIN + ",temp flag", lambda t, v: [t, *v, "" if t else 1]),
        r"log\.good_quality",
    ),
    "LabVIEW without times": (lvm("No", samples=1), r"log\.row_spacing"),
    "LabVIEW in volts": (lvm("One").replace("degF", "Volts"), r"'Volts'.*log\.tags\.temp\.unit"),
    "LabVIEW, other channels": (lvm("One") + lvm("One", names=NAMES[::-1]), "other channels"),
    "units that all differ": (wide(PLAIN + "\n,V,V,V,V,V"), r"'V' does not convert"),
    "spaced, a word too many": (
        wide("room air " + BLANKS, lambda t, v: [7, t, *v], delimiter=" "),
        r"log\.columns",
    ),
    "spaced, a cell empty": (
        wide(BLANKS, delimiter=" ").replace("20 12 40", "20 40"),
        "row 4 has too few",
    ),
    "spaced, a unit left out": (
        wide(BLANKS + "\ns L/min % degF cm", delimiter=" "),
        "row of units",
    ),
    "two files joined": (
        wide(PLAIN) + "time,heater,flow,pump,temp,level\n80,55,15,0,35,1.3\n",
        "row 10.*split",
    ),
    "two files of NumPy joined": (
        savetxt(BLANKS, delimiter=",") + "# time heater flow pump temp level\n80,55,15,0,35,1.3\n",
        "row 10.*split",
    ),
    "a sensor that is off": (wide(PLAIN).replace("31.5", "OFF"), r"row 3.*'OFF'.*log\.missing"),
    "off among numbers": (
        wide(PLAIN).replace("10,12,40", "10,12,OFF"),
        r"'OFF' and numbers.*log\.words",
    ),
    "two plants in turn": (wide(PLAIN, lambda t, v: [t // 20, *v]), "the same time as row 2"),
    "unknown ratings": (
        wide(PLAIN + ",temp quality", lambda t, v: [t, *v, t % 20 / 10]),
        r"log\.good_quality",
    ),
    "long, other tags": (
        long("time,tag,value", lambda t, n, x: [t, f"x{n}", x]),
        r"'xflow'.*log\.tags\.flow",
    ),
    "long, a tag absent": (long("time,tag,value").replace("pump", "P-1"), r"for pump.*'P-1'"),
    "long, two units": (
        long(
            "time,tag,value,unit",
            lambda t, n, x: [t, n, x, "mm" if t > 30 and n == "level" else UNIT_OF[n]],
        ),
        "'cm', 'mm'",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refuses_what_could_be_misread(read_heater, name):
    content, cause = REFUSED[name]
    with pytest.raises(LogError, match=cause):
        read_heater(content)


WITH_UNITS = ["time", *(f"{name} [{unit}]" for name, unit in UNIT_OF.items())]
UNALIGNED = {
    "spaced in": (
        wide("t in s flow heater pump temp in degF level in cm", values=IN_UNITS, delimiter=" "),
        WITH_UNITS,
    ),
    "spaced bare units": (
        wide("time s flow L/min heater % pump temp degF level cm", values=IN_UNITS, delimiter=" "),
        WITH_UNITS,
    ),
    "spaced words": (
        wide(
            "Elapsed time  room air  " + each("{}", delimiter="  "),
            lambda t, v: [t, 7, *v],
            delimiter=" ",
        ),
        ["time", "", *NAMES],
    ),
    "spaced remarks": (
        wide(
            BLANKS + " comment",
            lambda t, v: [t, *v, *["valve was checked"] * int(t == 20)],
            delimiter=" ",
        ),
        ["time", *NAMES],
    ),
    "R": (wide(PLAIN, lambda t, v: [t / 10 + 1, stamp(t), *v]), ["", "time", *NAMES]),
    "row numbers under #": (
        wide("# " + BLANKS, lambda t, v: [t / 10 + 1, t, *v], delimiter=" "),
        ["", "time", *NAMES],
    ),
}


@pytest.mark.parametrize("name", UNALIGNED)
def test_a_header_that_does_not_match_its_columns_needs_their_names(read_heater, name):
    content, columns = UNALIGNED[name]
    with pytest.raises(LogError, match=r"log\.columns"):
        read_heater(content)
    assert_is_the_run(read_heater(content, columns=columns))


def test_settings_supply_what_a_file_lacks(read_heater):
    columns = ["time", "heater", "level", "flow", "temp", "pump"]
    assert_is_the_run(read_heater(SAMPLES / "no_header.csv", columns=columns))
    assert_is_the_run(read_heater(SAMPLES / "plain.csv", columns=columns))
    with pytest.raises(LogError, match="5 names for its 6 columns"):
        read_heater(SAMPLES / "no_header.csv", columns=columns[:5])
    for delimiter in " ;\t":
        content = wide("Run 4", lambda t, v: [t / 60, 9, *v], IN_UNITS, delimiter).replace(".", ",")
        named = ["time [min]", "", *(f"{name} [{unit}]" for name, unit in UNIT_OF.items())]
        assert_is_the_run(read_heater(content, columns=named))
    assert_is_the_run(read_heater(long(""), columns=["time", "tag", "value"]))
    assert_is_the_run(read_heater(wide("", lambda t, v: v), columns=NAMES, row_spacing=10))
    assert_is_the_run(read_heater(wide(each("{}") + "\n-,-,-,-,-", lambda t, v: v), row_spacing=10))
    assert_is_the_run(read_heater(lvm("No", samples=1), row_spacing=10))
    assert_is_the_run(read_heater(SAMPLES / "plain.csv", row_spacing=3))

    log = read_heater(SAMPLES / "no_time.csv", row_spacing=10)
    assert_is_the_run(log)
    assert "rows are 10 s apart" in log.notes[0]
    content = wide(PLAIN, lambda t, v: [t, v[0], "Low" if t < 50 else "High", *v[2:]])
    assert_is_the_run(read_heater(content, words={"low": 40, "high": 55}))


def test_without_times_an_empty_row_takes_its_turn(read_heater):
    for empty in ("NaN,NaN,NaN,NaN,NaN", ",,,,"):
        content = wide(each("{}"), lambda t, v, empty=empty: [empty] if t == 10 else v)
        log = read_heater(content, row_spacing=10)
        assert_array_equal(log.time, TIME)
        assert_allclose(signals(log)[2:], RUN[2:])


def test_without_times_a_blank_line_is_no_sample(read_heater):
    content = wide(each("{}"), lambda t, v: v).replace("\n", "\n\n")
    assert_is_the_run(read_heater(content, row_spacing=10))


def test_on_is_the_whole_of_the_unit(read_heater):
    log = read_heater(wide(PLAIN, lambda t, v: [t, v[0], "ON" if t else "OFF", *v[2:]]))
    assert log.inputs[:2, 1].tolist() == [0, 100]
    content = wide(PLAIN, lambda t, v: [t, "ON" if t else "OFF", *v[1:]])
    assert read_heater(content, tags={"flow": {"scale": 12}}).inputs[:2, 0].tolist() == [0, 12]


PER_TAG = {
    "name first": (each("{} time", "{}"), lambda t, x: [stamp(t), x]),
    "name last": (each("Timestamp_{}", "{}"), lambda t, x: [t, x]),
    "dotted": (each("{}.Timestamp", "{}.Value", "{}.Quality"), lambda t, x: [stamp(t), x, 192]),
    "WinCC": (each("{} Time", "{} ValueY"), lambda t, x: [stamp(t, "%d.%m.%Y %H:%M:%S"), x]),
    "short": (each("t_{}", "{}"), lambda t, x: [t, x]),
    "repeated": (each("Time [min]", "{}"), lambda t, x: [t / 60, x]),
    "numbered": (
        "Time,flow,Time.1,heater,Time.2,pump,Time.3,temp,Time.4,level",
        lambda t, x: [t, x],
    ),
    "value first": (each("{}", "Timestamp"), lambda t, x: [x, stamp(t)]),
    "no headings": (each("", "{}"), lambda t, x: [stamp(t), x]),
    "other headings": ("a,flow,b,heater,c,pump,d,temp,e,level", lambda t, x: [stamp(t), x]),
    "name over the times": (each("{}", ""), lambda t, x: [stamp(t), x]),
    "name over both": (each("{}", "") + "\n" + each("Time", "Value"), lambda t, x: [stamp(t), x]),
    "name twice": (each("{}", "{}") + "\n" + each("Time", "Value"), lambda t, x: [t, x]),
    "empty columns between": (each("Time", "{}", ""), lambda t, x: [t, x, ""]),
    "date and time": (each("Date", "Time", "{}"), lambda t, x: [*stamp(t).split(), x]),
    "clock": (each("Time", "{}"), lambda t, x: [stamp(t, "%H:%M:%S"), x]),
    "long": None,
}


@pytest.mark.parametrize("name", PER_TAG)
def test_each_tag_keeps_its_own_times(read_heater, name):
    """The inputs are stored when they change, and the outputs at times of their own."""
    random = np.random.default_rng(list(PER_TAG).index(name))
    tag_times = [
        [0, 30],
        [0, 50],
        [0, 60],
        *(np.sort(random.permutation(99)[:n] + 1) for n in (9, 30)),
    ]
    if name == "long":
        records = [(t, k) for k, times in enumerate(tag_times) for t in times]
        content = "time,tag,value\n" + lines([t, NAMES[k], truth(t)[0, k]] for t, k in records)
    else:
        header, cells = PER_TAG[name]
        columns = [
            [cells(float(t), truth(t)[0, k]) for t in times] for k, times in enumerate(tag_times)
        ]
        columns = [column + [[""] * len(column[0])] * (30 - len(column)) for column in columns]
        rows = zip(*columns, strict=True)
        content = header + "\n" + lines([cell for part in row for cell in part] for row in rows)
    log = read_heater(content)
    time = np.unique(np.concatenate(tag_times))
    expected = truth(time)
    for k in (3, 4):
        expected[~np.isin(time, tag_times[k]), k] = np.nan
    assert_allclose(log.time, time, atol=1e-6)
    assert_allclose(signals(log), expected)
    alone = read_heater(content, need=("disturbances",))
    assert alone.disturbances[:, 0].tolist() == [1, 0]


def test_the_sample_with_a_time_for_each_tag(read_heater):
    log = read_heater(SAMPLES / "time_per_tag.csv")
    known = ~np.isnan(signals(log))
    assert known.sum(axis=0).tolist() == [len(log)] * 3 + [8, 8]
    assert_allclose(signals(log)[known], truth(log.time)[known])


@pytest.mark.parametrize("heading", ["lab time", "level time"])
def test_a_short_column_with_times_of_its_own(read_heater, heading):
    def row(t, v):
        return [t, *v[:4], *([3 * t + 5, 1.3] if t < 20 else ["", ""])]

    log = read_heater(wide(f"time,flow,heater,pump,temp,{heading},level", row))
    assert log.time[~np.isnan(log.outputs[:, 1])].tolist() == [5, 35]


def test_a_tag_that_stops_is_not_held_for_ever(read_heater):
    rows = [[t, name, x] for t in range(0, 600, 10) for name, x in zip(NAMES, RUN[0], strict=True)]
    log = read_heater("time,tag,value\n" + lines(r for r in rows if r[1] != "flow" or r[0] <= 200))
    assert_array_equal(np.isnan(log.inputs[:, 0]), log.time > 235)
    assert any("flow stays unknown" in note for note in log.notes)


RATINGS = [
    ("temp quality", "Good", "Bad"),
    ("temp.Quality", "GoodLocalOverride", "UncertainLastUsableValue"),
    ("Quality (temp)", "Good", "Stale"),
    ("temp_qual", "192", "24"),
    ("temp_Q", "192", "0"),
    ("temp StatusCode", "0", "2150694912"),
    ("temp StatusCode", "0x00000000", "0x40900000"),
    ("Sts_temp", "", "Comm Fail"),
    ("temp status", "OK", "Sensor Failure"),
    ("temp valid", "TRUE", "FALSE"),
    ("temp questionable", "0", "1"),
    ("temp quality", "100", "0"),
    ("", "Good", "Bad"),
]


@pytest.mark.parametrize(("heading", "good", "bad"), RATINGS)
def test_values_of_bad_quality_are_left_out(read_heater, heading, good, bad):
    def row(t, v):
        return [t, *v[:3], *([0, bad] if t in (30, 40) else [v[3], good]), v[4]]

    log = read_heater(wide(f"time,flow,heater,pump,temp,{heading},level", row))
    expected = RUN.copy()
    expected[3:5, 3] = np.nan
    assert_allclose(signals(log), expected)
    assert len(log.notes) == 1 and "values left out: 2" in log.notes[0]


def test_quality_in_other_layouts(read_heater):
    def rated(t, name, x):
        return ["???", "Bad"] if name == "temp" and t in (30, 40) else [x, "Good"]

    def row(t, v):
        return [t, *(cell for pair in zip(NAMES, v, strict=True) for cell in rated(t, *pair))]

    expected = RUN.copy()
    expected[3:5, 3] = np.nan
    for content in (
        SAMPLES / "quality.csv",
        wide("time," + each("{}", "Quality"), row),
        wide(f",{each('{}', '')}\nTime,{each('Value', 'Status')}", row),
        long("time,tag,value,status", lambda t, name, x: [t, name, *rated(t, name, x)]),
    ):
        assert_allclose(signals(read_heater(content)), expected)
    content = wide(PLAIN + ",temp quality", lambda t, v: [t, *v, 3 * (t in (30, 40)) + 1])
    assert_allclose(signals(read_heater(content, good_quality=[1])), expected)
    expected[3:5] = [12, 40, 1, np.nan, np.nan]
    content = wide(PLAIN + ",Quality", lambda t, v: [t, *v, "Bad" if t in (30, 40) else "Good"])
    assert_allclose(signals(read_heater(content)), expected)


def test_a_tag_that_is_never_good(read_heater):
    content = long("time,tag,value,quality", lambda t, n, x: [t, n, x, 192 * (n != "temp")])
    assert np.isnan(signals(read_heater(content))).all(axis=0).tolist() == [0, 0, 0, 1, 0]


def test_two_rows_at_a_step(read_heater):
    log = read_heater(SAMPLES / "two_rows_at_zero.csv")
    assert_array_equal(log.time, [-10, *TIME])
    assert_allclose(signals(log), [[12, 25, 1, 31, 1.2], *RUN])

    before = {30: [12, 40, 1], 50: [15, 40, 1], 60: [15, 55, 1]}
    rows = []
    for t, v in zip(TIME, RUN, strict=True):
        rows += [[t, *before[t], *v[3:]], [t, *v[:4], v[4] + 0.01]] if t in before else [[t, *v]]
    assert_is_the_run(read_heater(PLAIN + "\n" + lines(rows)))
    assert_is_the_run(read_heater(PLAIN + "\n" + lines(rows[::-1])))
    halves = [
        [[t, *v[:3], "", ""], [t, "", "", "", *v[3:]]] for t, v in zip(TIME, RUN, strict=True)
    ]
    assert_is_the_run(read_heater(PLAIN + "\n" + lines(row for pair in halves for row in pair)))


def test_notes_say_what_was_filled(read_heater):
    (note,) = read_heater(SAMPLES / "first_input_missing.csv").notes
    assert "flow starts late: its first value, from row 3, is used for the 10 s before" in note
    log = read_heater(wide(PLAIN, lambda t, v: [t, v[0] if t < 20 else "", *v[1:]]))
    assert_array_equal(log.inputs[:, 0], [12] * 5 + [np.nan] * 3)
    assert "the value before holds, for up to 35 s" in log.notes[0]
    assert "flow stays unknown at 3 of 8 times, first at 50 s" in log.notes[1]


def percent_workbook(path, number_format, scale):
    rows = [
        ["time", *NAMES],
        *([t, *v] for t, v in zip(TIME, RUN * [1, scale, 1, 1, 1], strict=True)),
    ]
    formats = {2: number_format, 3: "0%"}
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        sheet = book.create_sheet("Run")
        for r, c in np.ndindex(9, 6):
            sheet.cell(r + 3, c + 2, rows[r][c]).number_format = formats.get(c, "General")
        book.save(path)
    elif path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Run")
        for r, c in np.ndindex(9, 6):
            style = xlwt.easyxf(num_format_str=formats.get(c, "General"))
            sheet.write(r + 2, c + 1, rows[r][c], style)
        book.save(str(path))
    else:
        kinds = {2: "percentage" if scale < 1 else "float", 3: "percentage"}
        body = (
            '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
        )
        for row in rows:
            cells = (
                f'office:value-type="string" office:string-value="{x}"'
                if isinstance(x, str)
                else f'office:value-type="{kinds.get(c, "float")}" office:value="{x}"'
                for c, x in enumerate(row)
            )
            cells = "".join(f"<table:table-cell {cell}/>" for cell in ["", *cells])
            body += f"<table:table-row>{cells}</table:table-row>"
        space = "urn:oasis:names:tc:opendocument:xmlns"
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr(
                "content.xml",
                f'<office:document-content xmlns:office="{space}:office:1.0" '
                f'xmlns:table="{space}:table:1.0"><table:table table:name="Run">{body}'
                "</table:table></office:document-content>",
            )
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_percent_cells_read_as_they_are_shown(read_heater, tmp_path, suffix):
    path = tmp_path / f"log{suffix}"
    for number_format, scale in ('0"%"', 1), ("0\\%", 1), ("0.0 %", 0.01), ("0.00%", 0.01):
        assert_is_the_run(read_heater(percent_workbook(path, number_format, scale)))
    for tag in {"scale": 100}, {"unit": "1"}:  # These speak of the stored fraction.
        assert_is_the_run(read_heater(path, tags={"heater": tag}))


def test_a_labview_file_that_was_saved_as_a_workbook(read_heater, tmp_path):
    book = openpyxl.Workbook()
    for line in lvm("No", 2).splitlines():
        book.active.append(line.split("\t"))
    book.save(tmp_path / "log.xlsx")
    assert_is_the_run(read_heater(tmp_path / "log.xlsx"))


def test_fractions_in_place_of_percentages_get_a_note(read_heater):
    for header in PLAIN, PLAIN.replace("heater", "heater [%]"):
        (note,) = read_heater(wide(header, values=RUN * [1, 0.01, 1, 1, 1])).notes
        assert 'log.tags.heater.unit = "1"' in note


def test_parquet(read_heater, tmp_path):
    path = tmp_path / "log.parquet"
    moments = pd.Timestamp("2025-03-30 01:59:30", tz="Europe/Oslo") + pd.to_timedelta(TIME, "s")
    for frame in (
        FRAME.astype({"pump": bool, "level": "Float64", "flow": "Int64"}),
        FRAME.set_index(moments),
        FRAME.set_index(pd.to_timedelta(TIME, "s")),
        FRAME.set_index(pd.RangeIndex(0, 80, 10, name="time")),
        FRAME.reset_index().melt("time").astype({"variable": "category"}),
    ):
        frame.to_parquet(path, row_group_size=3)
        assert_is_the_run(read_heater(path))
    single = FRAME.astype("float32")
    single.loc[10, "temp"] = -999.9
    single.to_parquet(path)
    expected = RUN.astype("float32")
    expected[1, 3] = np.nan
    assert_array_equal(signals(read_heater(path, missing=[-999.9])), expected)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(LogError, match="damaged"):
        read_heater(path)

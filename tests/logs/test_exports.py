"""One run past midnight, as instruments and loggers export it; and logs that are too large."""

import datetime

import numpy as np
import pytest

from jaxrl_mpc.logs import LogError, log_scenario, simulate_log

TIME = 10.0 * np.arange(40)
RUN = np.column_stack([np.where(TIME < 100, 12, 15), 40 + 0 * TIME, 1 + 0 * TIME, 31 + TIME / 20])
START = datetime.datetime(2025, 3, 17, 23, 57, tzinfo=datetime.UTC)
NAMES = ["flow", "heater", "pump", "temp"]


def export(heading, stamp, delimiter=",", above=(), below=(), mark=""):
    stamp = f"{{:{stamp}}}".format if isinstance(stamp, str) else stamp
    moments = [START + datetime.timedelta(seconds=t) for t in TIME]
    rows = [[str(stamp(m)), *(f"{x:g}" for x in row)] for m, row in zip(moments, RUN, strict=True)]
    lines = [*above, *map(delimiter.join, [[heading, *NAMES], *rows]), *below]
    return "".join(f"{mark}{line}\n" for line in lines)


def of_day(unit):
    return lambda m: f"{m.timestamp() % 86400 / unit:.10f}"


def devices(count, line="probe;{};1.0"):
    blocks = ([f"[Device {k}]", "Name;Serial;Gain", line.format(k), ""] for k in range(count))
    return [line for block in blocks for line in block]


ISO = "%Y-%m-%d %H:%M:%S"
EVENTS = ["", "[Events]", "When;Code", "2025-03-17 23:58:05;7", "[End]"]
EXPORTS = {
    "marks": export("time", f'"{ISO}"', mark="\ufeff"),
    "marks-and-blanks": export("time", lambda m: m.timestamp(), " ", mark="\ufeff"),
    "day-fraction": export("Day fraction since midnight on 3/17/2025", of_day(86400), "\t"),
    "seconds-of-day": export("Seconds since midnight", of_day(1)),
    "decimal-hours": export("time_decimal_hours", of_day(3600)),
    "hours-of-day": export("time [h]", of_day(3600)),
    "dashes": export("timestamp", "%Y-%m-%d-%H-%M-%S", ";"),
    "underscores": export("Recorded", "%Y_%m_%d_%H_%M_%S"),
    "file-name": export("time", "%Y%m%d_%H%M%S"),
    "basic-iso": export("time", "%Y%m%dT%H%M%SZ"),
    "db2": export("time", "%Y-%m-%d-%H.%M.%S.%f"),
    "dots": export("time", "%d.%m.%Y %H.%M.%S", ";"),
    "epoch": export("", lambda m: round(m.timestamp())),
    "epoch-ms": export("Unnamed: 0", lambda m: round(1e3 * m.timestamp())),
    "epoch-ns": export("", lambda m: round(m.timestamp()) * 10**9),
    "sections": export("Timestamp", ISO, ";", [*devices(50), "[Data]"], EVENTS),
    "sections-long": export("Timestamp", ISO, "\t", [*devices(777), "[Data]"], EVENTS),
    "sections-short": export("Timestamp", ISO, ";", [*devices(2), "[Data]"], EVENTS),
    "sections-name-signals": export("time", ISO, ";", [*devices(80, "flow;{};temp"), "[Data]"]),
    "comments": export("time", lambda m: m.timestamp(), " ", [f"# key {k}" for k in range(450)]),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_reads_as_the_run_it_holds(read_heater, name):
    log = read_heater(EXPORTS[name])
    found = np.column_stack([log.inputs, log.disturbances, log.outputs[:, 0]])
    np.testing.assert_allclose(log.time - log.time[0], TIME, atol=1e-4)
    np.testing.assert_allclose(found, RUN)


@pytest.mark.parametrize("length", [95, 195, 199, 200, 201, 299, 300])
def test_a_header_is_found_wherever_a_preamble_ends(read_heater, length):
    text = export("time", ISO, above=[f"key {k},value" for k in range(length)])
    np.testing.assert_array_equal(read_heater(text).time, TIME)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (export("time", of_day(86400)), 'set log.tags.time.unit to "d"'),
        (export("time", lambda m: m.timestamp() % 86400 % 50_000 % 36_300), "time goes back"),
        (export("", lambda m: (m - START).seconds), 'if column 1 is the time, head it "time"'),
        (export("time", "%Y-%m-%d-%H-%M-%S-x"), "give log.time_format"),
        (export("time", ISO).replace("temp", "temp" + ",x" * 100_000), "limit of 16,384 columns"),
    ],
    ids=["day-fraction", "reset-counter", "unnamed-seconds", "odd-stamp", "columns"],
)
def test_what_cannot_be_read_gets_advice_that_helps(read_heater, text, advice):
    with pytest.raises(LogError, match=advice):
        read_heater(text)


def test_years_that_a_wrong_date_adds_are_not_simulated(read_heater, heater):
    text = export("time", ISO).replace("2025-03-18", "2035-03-18")
    for use in (log_scenario, simulate_log):
        with pytest.raises(LogError, match=r"gaps span 31,5.*follows time 170 s.*log.max_gap"):
            use(heater, read_heater(text))
    with pytest.raises(LogError, match="limit for a scenario"):
        log_scenario(heater, read_heater(text, max_gap=1e9))
    assert (
        len(log_scenario(heater, read_heater(export("time", ISO).replace("-18", "-25")))) == 60520
    )

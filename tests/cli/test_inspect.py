import re
from pathlib import Path

import jax
import pytest

from jaxrl_mpc.cli import console

EXPORT = """\
Time;FIC-1 [m3/h];feed;a_out;a_out quality;b_out;<b>Room</b>
0;3,6;1,0;0,50;Good;0,36;20
30;;1,0;0,51;Good;0,35;20
60;4,8;1,1;0;Bad;0,34;20
90;4,8;1,1;0,53;Good;;20
"""


@pytest.fixture
def inspect(cli, case_name):
    Path("export.csv").write_text(EXPORT)
    Path("s.toml").write_text('[log.tags]\nflow = "FIC-1"')
    return ("inspect", case_name, "export.csv")


def test_shows_columns_units_and_repairs_without_compiling(cli, refused, inspect, caplog):
    command = (*inspect, "--config", "s.toml", "--out", "plots.html")
    with jax.log_compiles():
        result = cli(*command)
    assert "Compiling" not in caplog.text
    lines = [re.split(r"\s{2,}", line) for line in result.out.splitlines()]
    assert ["flow", "FIC-1 [m3/h]", "m3/h -> L/min"] in lines
    assert ["flow", "3", "1", "1", "60", "80", "0"] in lines
    assert ["a_out", "3", "0", "0", "0.5", "0.53", "1 bad quality"] in lines
    assert ["b_out", "3", "1", "0", "0.34", "0.36", "0"] in lines
    assert ["flow", "▁" * 48 + "█" * 24] in lines
    assert ["not used: '<b>Room</b>'"] in lines
    assert max(map(len, result.out.splitlines())) <= 80
    assert "the value before holds" in result.err

    page = Path("plots.html").read_text("utf-8")
    assert page.count("<img") == 4 and "&lt;b&gt;Room" in page
    assert "--overwrite" in refused(*command)
    assert "FILE.html" in refused(*inspect, "--out", "plots.png")
    assert "inputs" in refused(*inspect, "--out", "export.csv")


def test_shows_what_it_can_of_a_log_that_is_refused(cli, refused, inspect):
    Path("export.csv").write_text(EXPORT.replace("0,34", "-9999"))
    result = cli(*inspect, "--out", "plots.html", expect=1)
    assert re.search(r"flow +\(none\)", result.out) and "1 implausible" in result.out
    assert "not used: 'FIC-1 [m3/h]'" in result.out
    assert "log.tags.flow" in result.err and "log.implausible" in result.err

    Path("export.csv").write_text("time,feed\n0,1\n")
    assert "--scenario" in cli(*inspect, "--out", "plots.html", "--overwrite").err
    Path("export.csv").write_text("0,1\n30,1\n")
    assert "log.columns" in refused(*inspect)


def test_text_wraps_to_fit_80_columns(capsys):
    remark = "on a bound, trades with heat[0], heat[1], heat[2], [bold], :smile:, ..."
    rows = [
        ["parameter", "start", "fitted", "95 % interval", "remark"],
        ["energy[10]", "-1.2345e+05", "-1.5345e+05", "-1.6e+05 to -1.4e+05", ""],
        ["gain", "1", "2", "not identified", remark],
    ]
    console.show_table(rows, text=[4])
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 80
    assert all(cell in out for row in rows for cell in row if cell != remark)
    assert set(remark.split()) <= set(out.split())


def test_a_table_that_cannot_fit_loses_nothing(capsys):
    logs = [f"historian_export_2025-02-{day}_reactor_3.csv (held out)" for day in range(10, 15)]
    errors = [[name, *(f"{k}.23e+04 -> 0.0{k}5" for k in range(5))] for name in ("a", "b" * 30)]
    console.show_table(rows := [["output", *logs], *errors])
    out = capsys.readouterr().out
    assert all(cell in out for row in rows for cell in row)

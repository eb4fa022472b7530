import io
import os
import re
import subprocess
import sys

import pytest
from rich.progress import Progress

from jaxrl_mpc import TrainingSettings
from jaxrl_mpc.cli import console, runtime


def test_help_needs_no_jax(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command = [sys.executable, "-X", "importtime", "-m", "jaxrl_mpc", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "check-gradients" in done.stdout and "serve-plant" in done.stdout
    assert not re.search(r"\| +(jax|numpy|pydantic|matplotlib)$", done.stderr, re.MULTILINE)


def test_help_states_the_true_defaults(cli):
    stated = re.findall(r"--(\w+) [A-Z] [^\n]*\[default: (\d+)\]", cli("run", "--help").out)
    assert len(stated) == 3
    assert all(getattr(TrainingSettings(), name) == int(value) for name, value in stated)


def test_defaults_give_way_to_the_users_choices(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    environment = {"JAX_ENABLE_X64": "0"}
    runtime.choose_defaults(environment)
    assert environment["JAX_ENABLE_X64"] == "1" and int(environment["JAX_NUM_CPU_DEVICES"]) >= 1
    assert environment["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path / "jaxrl-mpc")

    flags = "--xla_force_host_platform_device_count=3 --xla_cpu_use_fusion_emitters=true"
    environment = {"JAX_COMPILATION_CACHE_DIR": "mine", "XLA_FLAGS": flags}
    runtime.choose_defaults(environment)
    assert environment["JAX_COMPILATION_CACHE_DIR"] == "mine" and environment["XLA_FLAGS"] == flags
    assert not {"JAX_NUM_CPU_DEVICES", "JAX_COMPILATION_CACHE_MAX_SIZE"} & set(environment)


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    runtime.choose_defaults(environment := {})
    assert "JAX_COMPILATION_CACHE_DIR" not in environment


def test_half_written_cache_entries_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "jaxrl-mpc").mkdir()
    for name in ("whole-cache", "whole-atime", "half-cache"):
        (tmp_path / "jaxrl-mpc" / name).write_bytes(bytes(8))
    runtime.choose_defaults({})
    assert sorted(p.name for p in tmp_path.glob("*/*")) == ["whole-atime", "whole-cache"]


@pytest.mark.skipif(os.name != "posix", reason="sets POSIX modes")
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, capsys):
    for mode, used in ((0o755, True), (0o777, False)):
        tmp_path.chmod(mode)
        runtime.choose_defaults(environment := {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)})
        assert ("JAX_ENABLE_COMPILATION_CACHE" not in environment) == used
        assert ("others can write" not in capsys.readouterr().err) == used


def test_a_cut_cache_entry_is_written_anew(tmp_path):
    program = """
from jaxrl_mpc.cli import runtime
runtime.prepare()
import jax, pathlib, sys
for cut in (100, 0, None):
    jax.clear_caches()
    jax.jit(lambda x: 2 * x)(1.0)
    (entry,) = pathlib.Path(sys.argv[1]).glob("*/*lambda*-cache")
    assert len(entry.read_bytes()) > 100
    entry.write_bytes(entry.read_bytes()[:cut])
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path], env=environment, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def times_left(likely=None):
    now, shown = 0, []
    bar = Progress(get_time=lambda: now, speed_estimate_period=1000)
    task = bar.add_task("episode", total=200)
    for done, seconds in ((1, 100), (2, 2), (20, 36)):
        now += seconds
        bar.update(task, completed=done)
        shown.append(console.time_left(bar.tasks[0], likely))
    return shown


def test_time_left_leaves_compilation_out():
    assert times_left() == ["", "0:06:36 left", "0:06:00 left"]


def test_time_left_allows_for_an_early_stop():
    assert times_left(likely=10) == ["", "likely under 0:00:16 left", "at most 0:06:00 left"]


def test_progress_is_a_bar_only_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    for stream in (io.StringIO(), Terminal()):
        monkeypatch.setattr(sys, "stderr", stream)
        with console.progress("episode", 500) as update:
            for done in range(1, 501):
                update(done, "[profit]")
        text = stream.getvalue()
        assert "500/500" in text and "[profit]" in text and text.count("\n") < 10
        assert ("\x1b" in text) == stream.isatty()

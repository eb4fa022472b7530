"""Two real processes on loopback."""

import os
import signal
import socket
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs Gloo and POSIX signals")


@pytest.fixture
def pair(spawn):
    """Only process 0 is given the true run folder."""

    def start(*arguments, **keywords):
        with socket.create_server(("127.0.0.1", 0)) as free:
            joining = ("--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2)
        return [
            spawn(*arguments, *joining, "--process-id", index, "--out", out, **keywords)
            for index, out in enumerate(["two", "unused"])
        ]

    return start


def ended(processes, code):
    errors = [process.communicate(timeout=300)[1] for process in processes]
    assert [process.returncode for process in processes] == [code, code], errors
    assert not any("Traceback" in error for error in errors), errors
    return errors


@pytest.mark.usefixtures("toy")
@pytest.mark.slow
def test_two_processes_stop_together_resume_and_match_one(cli, pair, case_name, tmp_path):
    run = ("run", case_name, "--episodes", 6, "--steps", 4, "--seeds", 3, "--parallel-episodes", 2)
    cli(*run, "--out", "one")

    # With one device each, the processes share every learner's parallel episodes.
    processes = pair(*run, TOY_PAUSE_AFTER="2", TOY_GO_ON=str(tmp_path / "go"))
    assert all("paused\n" in process.stdout for process in processes)
    processes[1].send_signal(signal.SIGINT)
    assert any("stopping after this episode" in line for line in processes[1].stderr)
    Path("go").touch()
    ended(processes, 130)

    # With two each, they share the learners.
    leader, _ = ended(pair(*run[:2], "--resume", devices=2), 0)
    assert "resuming after episode 3" in leader
    one, two = (pd.read_csv(f"{name}/episodes.csv") for name in ("one", "two"))
    pd.testing.assert_frame_equal(two, one, rtol=1e-12, atol=1e-12)
    assert len(one) == 6 * 3 * 2 and not Path("unused").exists()


def test_an_error_in_one_process_ends_both(pair, case_name, tmp_path):
    (tmp_path / "two").write_text("a file")
    for error in ended(pair("run", case_name), 1):
        assert "two is a file" in error.splitlines()[-1]


def test_a_port_that_is_taken_gets_one_line(refused, case_name):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        joining = ("--coordinator", f"127.0.0.1:{taken.getsockname()[1]}", "--processes", 2)
        assert "in use" in refused("run", case_name, "--out", "out", *joining, "--process-id", 0)


def test_it_refuses_to_listen_where_it_cannot_choose_the_address(refused, case_name, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.distributed", None)
    with socket.create_server(("127.0.0.1", 0)) as free:
        joining = ("--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2)
    said = refused("run", case_name, "--out", "out", *joining, "--process-id", 0)
    assert "address on which the processes listen cannot be set" in said

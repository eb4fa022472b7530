"""`run` with a toy episode: what may be overwritten, and that nothing is lost on the way."""

import contextlib
import errno
import itertools
import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from jaxrl_mpc.cli.run_plan import Plan
from jaxrl_mpc.storage.folder import OutputFolder

pytestmark = pytest.mark.usefixtures("toy")
SMALL = ("--episodes", 5, "--steps", 4, "--seeds", 2)


@pytest.fixture
def run(case_name):
    return ("run", case_name, *SMALL)


@pytest.fixture
def unbroken(cli, run, results):
    cli(*run, "--out", "unbroken")
    return results("unbroken")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["--episodes", 0], 1, "--episodes: it should be greater than or equal to 1"),
        (["--steps", 10**9], 1, "--steps: it should be less than or equal to 10000000"),
        (["--seeds", 10**5], 1, "--seeds: it should be less than or equal to 10000"),
        (["--parallel-episodes", 9000], 1, "seeds × parallel_episodes is 18,000"),
        (["--episodes", "many"], 2, "--episodes"),
        (["--preset", "best"], 1, "--preset: it should be 'default' or 'paper'"),
        (["--episode", 3], 2, "--episode"),
        (["--config", "none.toml"], 1, "none.toml: No such file"),
        (["--scenario", "none.csv"], 1, "none.csv: No such file"),
        (["--calibration", "none.json"], 1, "none.json: No such file"),
        (["--resume", "--overwrite"], 1, "not both"),
        (["--processes", 2], 1, "--coordinator"),
        (["--coordinator", "here", "--processes", 2, "--process-id", 0], 1, "HOST:PORT"),
        (["--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 2], 1, "from 0 to 1"),
    ],
)
def test_bad_arguments_get_one_line(refused, run, arguments, code, message):
    assert message in refused(*run, "--out", "out", *arguments, expect=code)


def test_bad_cases_get_one_line(refused, case_name):
    assert "unknown case 'gaslift'" in refused("run", "gaslift", "--out", "out")
    text = Path(case_name.removesuffix(":case")).read_text()
    Path("short.py").write_text(text.replace("p: x,", "p: x[:1],"))
    assert "measure" in refused("run", "short.py:case", "--out", "out")
    Path("alone.py").write_text(text.replace("    plant=", "    # plant="))
    assert "no simulated plant" in refused("run", "alone.py:case", "--out", "out")


def test_only_our_own_files_are_ever_replaced(cli, refused, run, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "report.html").write_text("mine")
    assert "is a file" in refused(*run, "--out", out / "report.html" / "below")
    assert "not empty" in refused(*run, "--out", out)
    assert "not empty" in refused(*run, "--out", out, "--resume")
    assert "report.html was not written by" in refused(*run, "--out", out, "--overwrite")

    (out / "report.html").rename(out / "mine.html")
    cli(*run, "--out", out, "--overwrite")
    assert "--resume" in refused(*run, "--out", out)
    (out / "policies" / "rlmpc-seed9.json").write_text("mine")
    cli(*run, "--out", out, "--overwrite", "--seed", 4, "--seeds", 1)
    policies = sorted(path.name for path in (out / "policies").iterdir())
    assert policies == ["rlmpc-seed4.json", "rlmpc-seed9.json"]
    assert (out / "mine.html").read_text() == "mine"
    assert "results of `run`" in refused("evaluate", run[1], out, "--out", out, "--overwrite")


def test_resuming_with_other_settings_names_the_difference(cli, refused, case_name):
    text = Path(case_name.removesuffix(":case")).read_text()
    text = text.replace("VOLUME = 100.0", "VOLUME = float(Path('volume.txt').read_text())")
    text = text.replace("import jax.numpy", "from pathlib import Path\nimport jax.numpy")
    Path("plant.py").write_text(text)
    Path("volume.txt").write_text("100")
    for name, feed in ("a.csv", 0.9), ("b.csv", 1.1):
        Path(name).write_text(f"time,feed\n0,1.0\n30,{feed}\n60,1.05\n")
    Path("s.toml").write_text("[training]\nexploration = 0.5\n")
    cli("run", "plant.py", *SMALL, "--scenario", "a.csv", "--out", "out")
    summary = Path("out/summary.json").read_text()
    assert json.loads(summary)["scenario"] == {"log": "a.csv", "steps": 3}

    resume = ("run", "plant.py", "--out", "out", "--resume")
    assert "steps was 4 and is now 8" in refused(*resume, "--steps", 8)
    assert "exploration was 1.0 and is now 0.5" in refused(*resume, "--config", "s.toml")
    assert "scenario" in refused(*resume, "--scenario", "b.csv")
    assert "was reactor, not gas-lift" in refused("run", "gas-lift", *resume[2:])
    Path("volume.txt").write_text("101")
    assert "case.equations.model.dynamics has changed" in refused(*resume)
    Path("volume.txt").write_text("100")
    Path("plant.py").write_text(text.replace("upper=200", "upper=1500 / 10"))
    assert "case.inputs.flow.upper was 200 and is now 150.0; case.code" in refused(*resume)

    # A comment is no change, and what is left unsaid is as before.
    Path("plant.py").write_text("# Checked by the day shift.\n" + text)
    cli(*resume)
    assert Path("out/summary.json").read_text() == summary


def test_a_disk_that_fills_at_any_write_loses_nothing(cli, run, unbroken, results, monkeypatch):
    monkeypatch.setattr("jaxrl_mpc.cli.run_steps._WORK_PER_SAVE", 0)
    monkeypatch.setattr("jaxrl_mpc.cli.run_plan.fingerprint", lambda *_: recorded["case"])
    recorded, replace = json.loads(unbroken["run.json"]), os.replace
    # run.json, two files for each episode, then the table, four policies, report and summary.
    for failing in range(1 + 2 * 5 + 7):
        writes = itertools.count()

        def fill(source, target, failing=failing, writes=writes):
            if "draft" in str(source) and next(writes) >= failing:
                raise OSError(errno.ENOSPC, "No space left on device")
            replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", fill)
            assert "No space left" in cli(*run, "--out", failing, expect=1).err.splitlines()[-1]
        cli(*run, "--out", failing, "--resume")
        assert results(str(failing)) == unbroken


def test_a_run_survives_its_episodes_being_open_in_excel(cli, run, unbroken, results, monkeypatch):
    monkeypatch.setattr("jaxrl_mpc.cli.run_steps._WORK_PER_SAVE", 0)
    monkeypatch.setattr("jaxrl_mpc._files._SECONDS_BETWEEN_TRIES", ())
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == "episodes.csv" and Path(target).exists():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        assert cli(*run, "--out", "out").err.count("episodes.csv is open in another program") == 1
    written = results("out")
    assert written.keys() == unbroken.keys()
    assert [name for name in written if written[name] != unbroken[name]] == ["episodes.csv"]
    cli(*run, "--out", "out", "--resume")
    assert results("out") == unbroken


def test_a_damaged_checkpoint_gives_way_to_an_earlier_one(cli, run, unbroken, results, tmp_path):
    folder = tmp_path / "unbroken"
    for damaged in (["latest.zip"], ["latest.zip", "previous.zip"]):
        for name in damaged:
            (folder / "checkpoints" / name).write_bytes(b"PK")
        (folder / "episodes.csv").write_text("saved from a spreadsheet")
        assert "latest.zip is damaged" in cli(*run, "--out", folder, "--resume").err
        assert results("unbroken") == unbroken
    assert len(list((folder / "checkpoints").iterdir())) == 2


def test_ctrl_c_saves_the_last_episode(cli, run, unbroken, results, monkeypatch, interrupted):
    monkeypatch.setattr("jaxrl_mpc.cli.run_steps._WORK_PER_SAVE", 1e9)
    with interrupted(after=3):
        assert "--resume" in cli(*run, "--out", "out", expect=130).err
    assert "resuming after episode 3" in cli(*run[:2], "--out", "out", "--resume").err
    assert results("out") == unbroken


@pytest.mark.parametrize("moment", ["of", "record"])
@pytest.mark.parametrize("still_going", [False, True])
def test_resume_takes_up_a_run_that_appears_while_it_starts(
    cli, run, unbroken, results, monkeypatch, moment, still_going
):
    original, other = getattr(Plan, moment), contextlib.ExitStack()

    def overtaken(*arguments):
        if not Path("out").exists():
            shutil.copytree("unbroken", "out")
            if still_going:
                other.enter_context(OutputFolder(Path("out"), "run").locked())
        return original(*arguments)

    monkeypatch.setattr(Plan, moment, overtaken)
    with other:
        said = cli(*run, "--out", "out", "--resume", expect=int(still_going)).err
    assert ("in use by another run" if still_going else "resuming after episode 5") in said
    assert "give --resume" not in said and results("out") == unbroken


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_real_signals_and_a_second_writer(cli, refused, run, unbroken, results, spawn):
    process = spawn(*run, "--out", "out", TOY_PAUSE_AFTER="2")
    assert process.stdout.readline() == "paused\n"
    for flag in ([], ["--resume"], ["--overwrite"]):
        assert "in use by another run" in refused(*run, "--out", "out", *flag)
    process.kill()
    process.wait()
    Path("out/checkpoints/.1234.jaxrl-mpc-draft").write_text("half")

    process = spawn(*run, "--out", "out", "--resume", devices=2, TOY_PAUSE_AFTER="4")
    assert process.stdout.readline() == "paused\n"
    process.send_signal(signal.SIGINT)
    _, err = process.communicate(timeout=120)
    assert process.returncode == 130 and "Traceback" not in err and "--resume" in err

    assert "resuming after episode 4" in cli(*run, "--out", "out", "--resume").err
    assert results("out") == unbroken


def test_an_earlier_run_stays_until_its_replacement_is_whole(
    cli, run, unbroken, results, interrupted
):
    cli(*run, "--out", "out", "--seed", 7)
    Path("out/policy.json").chmod(0o600)
    earlier = results("out")

    for episode, error in ((0, MemoryError), (3, KeyboardInterrupt)):
        with interrupted(episode, error):
            cli(*run, "--out", "out", "--overwrite", expect=130 if episode else 1)
        assert all(Path("out", name).read_bytes() == kept for name, kept in earlier.items())
    assert "resuming after episode 3" in cli(*run[:2], "--out", "out", "--resume").err
    assert results("out") == unbroken
    assert os.name != "posix" or Path("out/policy.json").stat().st_mode & 0o777 == 0o600


def test_no_wrong_type_in_the_record_ends_in_a_traceback(cli, refused, run):
    cli(*run, "--out", "out")
    record = json.loads(Path("out/run.json").read_text())
    for key in ("command", "files", "settings", "case", "calibration", "scenario", "scenario_log"):
        for wrong in (3, [[{}]], {"name": [], "steps": "many"}):
            Path("out/run.json").write_text(json.dumps(record | {key: wrong}))
            line = refused(*run, "--out", "out", "--resume")
            assert "damaged" in line or key == "command"

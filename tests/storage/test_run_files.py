import io
import json
import shutil
import zipfile
from dataclasses import fields
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrl_mpc.learning import EpisodeRecord, TrainingSettings
from jaxrl_mpc.learning.training import Trainer
from jaxrl_mpc.storage import checkpoints
from jaxrl_mpc.storage.checkpoints import Checkpoint, DamagedCheckpoint, decode, encode
from jaxrl_mpc.storage.documents import plain, to_json
from jaxrl_mpc.storage.folder import OutputFolder
from jaxrl_mpc.storage.history import History
from jaxrl_mpc.storage.migration import from_version_2, had_older_rule, todays_record

HERE = Path(__file__).parent
STATE = {"weights": np.array([[0.1, np.nan], [-np.inf, 3e-310]]), "more": (np.array(7), np.ones(0))}


def record(episode, **figures):
    zeros = dict.fromkeys((field.name for field in fields(EpisodeRecord)), 0)
    known = {"controller": "rlmpc", "episode": episode, "parameters": {'model.=θ,"1"': 0.1 + 0.2}}
    known |= {"violation": {"T upper": 0.5 * episode}, "violation_samples": {"T upper": episode}}
    return EpisodeRecord(**zeros | known | figures)


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def test_history_keeps_every_digit_and_sums_up():
    history = History().extended([record(1, solves=5, td_mean=np.nan, max_input_violation=1e-12)])
    history = history.extended([record(2, solves=6, failed_solves=1)])
    assert history.table()['model.=θ,"1"'].tolist() == pytest.approx([0.3, 0.3])
    assert history.text.count("0.30000000000000004") == 2
    assert "nan" not in history.text and history.file_content().startswith(
        b"\xef\xbb\xbfcontroller"
    )
    totals = {"episodes": 2, "solves": 11, "failed_solves": 1, "max_input_violation": 1e-12}
    totals["limits"] = {"T upper": {"violation": 1.0, "samples": 3}}
    assert totals.items() <= history.totals().items()


def test_reads_a_version_1_checkpoint():
    content = (HERE / "checkpoint_v1.zip").read_bytes()
    state, history = decode("fixture", content, jax.tree.map(np.zeros_like, STATE))
    assert_same(state, STATE)
    assert history.text == "controller,episode\nrlmpc,1\n"


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_version_1_checkpoint_fits_todays_learner(reactor, preset):
    start = Trainer(reactor, TrainingSettings(preset=preset)).start()
    content = (HERE / f"checkpoint_{preset}_v1.zip").read_bytes()
    state, _ = decode("fixture", content, jax.tree.map(np.zeros_like, start), samples=1200)
    assert state.learners.policy.parameters.model["forming"] == [0.02]


@pytest.mark.parametrize("name", ["default", "paper", "policy-gradient"])
def test_a_version_2_checkpoint_fits_todays_learner(reactor, name):
    settings = {"rule" if name == "policy-gradient" else "preset": name}
    start = Trainer(reactor, TrainingSettings(**settings)).start()
    content = (HERE / f"checkpoint_{name}_v2.zip").read_bytes()
    state, history = decode("fixture", content, jax.tree.map(np.zeros_like, start))
    assert (state.learners.episode, state.progress.best_reward) == ([3], [140.5])
    assert state.progress.kept.parameters.model["forming"] == [0.02]
    assert history.text == "controller,episode\nrlmpc,3\n"


@pytest.mark.parametrize("name", ["progress/solves", "learners/memory/prior_mean"])
def test_a_version_2_checkpoint_that_lacks_an_array_is_refused(reactor, name):
    start, content = Trainer(reactor, TrainingSettings()).start(), io.BytesIO()
    with (
        zipfile.ZipFile(HERE / "checkpoint_default_v2.zip") as old,
        zipfile.ZipFile(content, "w") as new,
    ):
        for member in old.namelist():
            new.writestr(member, old.read(member).replace(f'"{name}"'.encode(), b'"other"'))
    with pytest.raises(ValueError, match="does not fit"):
        decode("fixture", content.getvalue(), start)


def test_the_sums_of_version_2_lose_the_td_errors_entries_and_know_nothing_of_the_gains():
    theta = "learners/policy/parameters/"
    same = {theta + "value_schedule": np.ones((1, 0)), theta + "move_weight": np.ones((1, 1, 1))}
    old = same | {"learners/memory/information/hessian": np.arange(25.0).reshape(1, 5, 5)}
    name = "learners/memory/identification/information/hessian"
    start = same | {
        name: np.ones((1, 3, 3)),
        "learners/memory/q_learning/position": np.ones((1, 2)),
    }
    hessian = np.array([[[18.0, 19.0, 0.0], [23.0, 24.0, 0.0], [0.0, 0.0, 0.0]]])
    assert_same(from_version_2(old, start), start | {name: hessian})


@pytest.mark.parametrize(("name", "rule"), [("default", "least-squares"), ("q-learning",) * 2])
def test_reads_a_version_3_checkpoint(reactor, name, rule):
    start = Trainer(reactor, TrainingSettings(rule=rule)).start()
    content = (HERE / f"checkpoint_{name}_v3.zip").read_bytes()
    state, _ = decode("fixture", content, jax.tree.map(np.zeros_like, start))
    assert (state.learners.episode, state.progress.best_reward) == ([3], [140.5])


def test_reads_a_version_4_checkpoint(reactor):
    start = Trainer(reactor, TrainingSettings()).start()
    content = (HERE / "checkpoint_default_v4.zip").read_bytes()
    state, _ = decode("fixture", content, jax.tree.map(np.zeros_like, start))
    assert (state.learners.episode, state.progress.best_reward) == ([3], [140.5])
    assert not state.progress.validates_alone


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_of_an_older_rule_goes_on_from_its_policy(reactor, version):
    settings = TrainingSettings(without=("output-residuals",))
    start = Trainer(reactor, settings).start()
    content = (HERE / f"checkpoint_default_v{version}.zip").read_bytes()
    state, _ = decode("fixture", content, start, older_rule=had_older_rule(settings))
    assert (state.learners.episode, state.progress.validates_alone) == ([3], [True])
    assert_same(state.learners.memory, start.learners.memory)
    record = todays_record({"settings": {"without": ["true-limits", "memory"]}})
    assert TrainingSettings(**record["settings"]).without == ("memory",)


def test_no_damage_to_a_checkpoint_goes_unnoticed():
    content, generator = encode(Checkpoint(STATE, History("θ\n1\n"))), np.random.default_rng(0)
    for place in range(len(content)):
        flipped = bytearray(content)
        flipped[place] ^= 1 << generator.integers(8)
        for damaged in (bytes(flipped), content[:place]):
            try:
                state, history = decode("file", damaged, STATE)
            except DamagedCheckpoint:
                continue
            assert_same(state, STATE)
            assert history.text == "θ\n1\n"


def test_a_checkpoint_of_another_state_or_version_is_refused(monkeypatch):
    content = encode(Checkpoint(STATE, History()))
    others = {
        "lacks extra": STATE | {"extra": np.zeros(1)},
        "unknown weights": {"more": STATE["more"]},
        "shape": STATE | {"weights": np.zeros(4)},
        "float32": STATE | {"weights": np.zeros((2, 2), np.float32)},
    }
    for message, like in others.items():
        with pytest.raises(ValueError, match=f"does not fit.*{message}"):
            decode("file", content, like)
    monkeypatch.setattr(checkpoints, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="newer"):
        decode("file", content, STATE)


def test_reads_a_version_1_run_record(tmp_path):
    shutil.copy(HERE / "run_v1.json", tmp_path / "run.json")
    found = OutputFolder(tmp_path, "run").record()
    assert found["settings"]["episodes"] == 6 and "policy.json" in found["files"]


@pytest.mark.parametrize("name", ["../mine", "", 3])
def test_a_damaged_run_record_deletes_nothing(tmp_path, name):
    (tmp_path / "mine").write_text("mine")
    folder = OutputFolder(tmp_path / "out", "run")
    folder.begin([], {"files": [name]}, overwrite=False)
    with pytest.raises(ValueError, match="damaged"):
        folder.begin([], {}, overwrite=True)
    assert (tmp_path / "mine").exists()


def test_json_is_strict():
    value = {
        "a": [{"b": np.array([1.5, np.nan])}],
        "c": {"d": np.inf, "e": {}},
        "f": (np.int64(1),),
    }
    expected = {"a": [{"b": [1.5, None]}], "c": {"d": None, "e": {}}, "f": [1]}
    assert json.loads(to_json(plain(value))) == expected

import errno
import json
import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrl_mpc import Parameter, initial_policy, load_policy, save_policy, tuned_policy
from jaxrl_mpc.control.estimators.choice import estimator_for
from jaxrl_mpc.estimators import MovingHorizon, Predictor

FIXTURE = Path(__file__).parent / "policy_v1.json"


def scrambled(policy, seed):
    generator = np.random.default_rng(seed)

    def draw(leaf):
        return generator.standard_normal(leaf.shape) * 10.0 ** generator.integers(-300, 300)

    return replace(policy, parameters=jax.tree.map(draw, policy.parameters))


@pytest.mark.parametrize("seed", range(4))
def test_round_trip_is_exact(reactor, tmp_path, seed):
    plain = initial_policy(reactor, horizon=3 + seed, coupled=seed == 1)
    policy = scrambled(plain if seed < 3 else tuned_policy(reactor), seed)
    save_policy(tmp_path / "new" / "p.json", reactor, policy)
    loaded = load_policy(tmp_path / "new" / "p.json", reactor)
    assert jax.tree.structure(loaded) == jax.tree.structure(policy)
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(policy), strict=True):
        np.testing.assert_array_equal(np.asarray(new), np.asarray(old), strict=True)


def test_reads_version_1(reactor):
    policy = load_policy(FIXTURE, reactor)
    assert (policy.horizon, bool(policy.coupled), float(policy.discount)) == (7, True, 0.95)
    assert jax.tree.map(float, policy.parameters.model) == {"forming": 0.011, "decay": 0.0039}


def test_reads_version_3(reactor):
    theta = load_policy(FIXTURE.with_name("policy_v3.json"), reactor).parameters
    assert theta.state_gain[1, 0] == 0.02 and theta.output_gain[0, 3] == -0.5


def test_reads_version_2_and_keeps_it_whole(reactor, tmp_path):
    policy = load_policy(FIXTURE.with_name("policy_v2.json"), reactor)
    theta = policy.parameters
    assert (policy.horizon, float(policy.tuning.uncertainty)) == (12, 0.25)
    assert policy.tuning.terminal_weight.tolist() == [[4, -1], [-1, 9]]
    assert theta.model_schedule["decay"].tolist() == [1e-4, -2e-5, 3e-6]
    assert theta.state_modifier[1, 2] == 6e-4 and theta.output_modifier[0, 1] == -1e-3
    save_policy(tmp_path / "p.json", reactor, policy)
    again = load_policy(tmp_path / "p.json", reactor)
    assert jax.tree.all(jax.tree.map(np.array_equal, again, policy))


def test_reads_version_4_on_the_case_before_its_calibration(reactor):
    policy = load_policy(FIXTURE.with_name("policy_v4.json"), reactor)
    assert policy.measurement_noise.tolist() == [0.004, 0.007]
    assert policy.parameters.model["forming"] == 0.012
    assert estimator_for(policy) == MovingHorizon(4, {"a": (0.0, np.inf)})
    # On the calibrated case, the modifier of `a_out` was 0.01 + 0.1·(a − its rest)².
    rest = 0.01 / (0.01 + 0.012)
    outputs = Predictor(reactor, policy, [1.0]).outputs(np.array([0.7, 0.2]), np.array([60.0]))
    assert outputs[0] == pytest.approx(0.7 + 0.01 + 0.1 * (0.7 - rest) ** 2, abs=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_another_layout_or_encoding_is_the_same_policy(reactor, tmp_path, encoding):
    content = json.loads(FIXTURE.read_text().replace("[0.0]", "[0]"))
    text = json.dumps(content, indent=4, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "p.json").write_bytes(text.encode(encoding))
    assert load_policy(tmp_path / "p.json", reactor).parameters.model["decay"] == 0.0039


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace("0.0039", "0.0038"), "checksum"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 5'), "newer"),
        (lambda text: '{"format_version": 1, "controllers": {}}', "not a jaxrl-mpc policy"),
        (lambda text: "[" * 100_000, "damaged"),
    ],
)
def test_bad_files_are_refused(reactor, tmp_path, change, message):
    (tmp_path / "p.json").write_text(change(FIXTURE.read_text()))
    with pytest.raises(ValueError, match=message):
        load_policy(tmp_path / "p.json", reactor)


def test_no_flipped_bit_gives_another_policy(reactor, tmp_path):
    original, generator, refused = FIXTURE.read_bytes(), np.random.default_rng(0), 0
    expected = jax.tree.leaves(load_policy(FIXTURE, reactor))
    for place in generator.integers(len(original), size=200):
        damaged = bytearray(original)
        damaged[place] ^= 1 << generator.integers(8)
        (tmp_path / "p.json").write_bytes(damaged)
        try:
            loaded = jax.tree.leaves(load_policy(tmp_path / "p.json", reactor))
        except ValueError:
            refused += 1
        else:
            assert all(map(np.array_equal, loaded, expected))
    assert refused > 190


def test_another_cases_policy_is_refused(reactor):
    (flow,), (feed,) = reactor.inputs, reactor.disturbances
    others = {
        "belongs to the case reactor": {"name": "tank"},
        "sample time is 30 s, not 10 s": {"sample_time": 10},
        r"flow \[L/min\] where the case has flow \[L/h\]": {"inputs": [replace(flow, unit="L/h")]},
        "feed 0.8 to 1.2 where": {"disturbances": [replace(feed, upper=2.0)]},
        "lacks parameters/model/extra": {
            "parameters": {**reactor.parameters, "extra": Parameter(1.0)}
        },
    }
    for message, changes in others.items():
        with pytest.raises(ValueError, match=message):
            load_policy(FIXTURE, replace(reactor, **changes))


@pytest.mark.parametrize(("offset", "message"), [([np.nan], "not finite"), ([0, 0], "shape")])
def test_a_broken_policy_is_not_saved(reactor, tmp_path, offset, message):
    policy = initial_policy(reactor).with_parameters(target_offset=np.array(offset, float))
    with pytest.raises(ValueError, match=f"target_offset.*{message}"):
        save_policy(tmp_path / "p.json", reactor, policy)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_leaves_the_old_file(reactor, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "p.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*p\.json"):
        save_policy(tmp_path / "p.json", reactor, initial_policy(reactor))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("p.json", "old")]

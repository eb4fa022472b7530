import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import SolverOptions, TrainingSettings, initial_policy
from jaxrl_mpc.estimators import EKF
from jaxrl_mpc.exploration import GaussianInputs
from jaxrl_mpc.learning.parallel import algorithm_identity
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.sensitivities import Dense
from jaxrl_mpc.xla.description import UndescribedError, describe
from jaxrl_mpc.xla.programs import CompiledProgram


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRL_MPC_TRACE_CACHE", str(tmp_path / "traces"))
    return tmp_path / "traces"


def scaling(factor, traces, name="scaling"):
    """A new program, as a new process would make it."""

    def function(x):
        traces.append(factor)
        return [factor * x]

    return CompiledProgram(function, name and (lambda: (name, factor)))


def test_a_stored_trace_is_reused_only_for_the_same_program_and_shapes(cache):
    traces, x = [], np.arange(3.0)
    for factor, given in [(2, x), (2, x + 1), (3, x), (2, x[:2]), (3, x)]:
        np.testing.assert_array_equal(scaling(factor, traces)(given)[0], factor * given)
    assert traces == [2, 3, 2]


def test_the_horizon_tells_traces_apart_although_it_is_no_array(cache, reactor):
    for horizon in (4, 5):
        program = CompiledProgram(lambda policy: [jnp.asarray(policy.horizon)], lambda: "same")
        assert program(initial_policy(reactor, horizon=horizon))[0] == horizon


def test_arrays_in_an_identity_count_to_the_last_bit(cache):
    for entry in (1.0, 1.0 + 1e-15):
        table = np.insert(np.ones(5000), 2500, entry)
        program = CompiledProgram(lambda x, t=table: [x * t[2500]], lambda t=table: {"table": t})
        assert program(1.0)[0] == entry


def test_another_compiler_flag_traces_again(cache, monkeypatch):
    traces = []
    for flags in ("", "--xla_cpu_enable_fast_math=false", ""):
        monkeypatch.setenv("XLA_FLAGS", flags)
        scaling(2, traces)(1.0)
    assert len(traces) == 2


def test_a_program_that_depends_on_a_users_code_is_not_stored(cache):
    class Own(eqx.Module):
        gain: float

    assert CompiledProgram(lambda module: [module.gain], lambda: "argument")(Own(2.0))[0] == 2
    for code in (Own(2.0), lambda x: x):
        assert scaling(2, [], name=code)(1.0)[0] == 2
    assert not cache.exists()


def test_a_program_without_an_identity_is_not_stored(cache):
    assert scaling(2, [], name=None)(1.0)[0] == 2
    assert not cache.exists()


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]])
def test_a_damaged_trace_is_replaced(cache, damage):
    traces = []
    scaling(2, traces)(1.0)
    [file] = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [scaling(2, traces)(4.0)[0] for _ in range(2)] == [8, 8]
    assert len(traces) == 2


def test_a_cache_that_cannot_be_written_is_no_error(cache):
    cache.write_text("a file where the folder should be")
    assert scaling(2, [])(4.0)[0] == 8


def test_a_program_with_a_callback_runs_without_the_cache(cache):
    program = CompiledProgram(lambda x: [jax.pure_callback(np.sin, x, x)], lambda: "callback")
    assert program(1.0)[0] == pytest.approx(np.sin(1.0))


def test_preparing_gives_the_shapes_and_saves_the_later_trace(cache):
    traces = []
    program = scaling(2, traces)
    assert program.prepare(np.ones(3))[0].shape == (3,)
    assert program(np.ones(3))[0].sum() == 6
    assert traces == [2]


def test_each_learner_has_its_own_identity(reactor):
    def identity(case=reactor, parts=None, **settings):
        setup = TrainingSetup.of(case, TrainingSettings(**settings), **parts or {})
        return describe(algorithm_identity(case, setup.algorithm))

    class Own(EKF):
        pass

    assert identity(seed=1) == identity(dataclasses.replace(reactor), seed=2)
    slower = dataclasses.replace(reactor, sample_time=31.0)
    others = [
        identity(),
        identity(slower),
        identity(preset="paper"),
        identity(rule="policy-gradient"),
        identity(exploration=0.5),
        identity(without=["residual-gradient"]),
        identity(step_sizes={"model": 0.5}),
        identity(parts={"exploration": GaussianInputs()}),
        identity(parts={"solver_options": SolverOptions(sensitivity=Dense())}),
    ]
    assert len(set(others)) == len(others)
    with pytest.raises(UndescribedError):
        identity(parts={"estimator": Own()})

"""The portable kernels against the CPU's. CI also runs the solver's other tests on them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import SolverOptions, solve_ocp
from jaxrl_mpc.solver.backends import stage_derivatives
from jaxrl_mpc.xla import kernels
from jaxrl_mpc.xla.batching import branch

STARTS = np.array([[0.5, 0.0], [np.nan, 0.0], [3.0, -1.0], [0.0, 0.01]])


def step(x, u, stiffness):
    return x + 0.2 * jnp.array([x[1], u[0] - stiffness * jnp.sin(x[0])])


def cost(x, u, k, _):
    return x @ x + 0.1 * u @ u


def batch(options):
    def solve(x, stiffness):
        bounds = {"horizon": 7, "inputs": 1, "lower": -1, "upper": 1}
        plan = solve_ocp(step, cost, x, params=stiffness, **bounds, options=options)
        return plan.value + plan.states[-1, 0], (plan.inputs, plan.success)

    return jax.jit(jax.vmap(jax.value_and_grad(solve, 1, has_aux=True), (0, None)))


def test_a_batch_has_the_cpus_plans_and_gradients_whatever_its_other_members_do():
    portable = batch(SolverOptions(kernels="portable"))
    found, expected = portable(STARTS, 2.0), batch(SolverOptions(kernels="cpu"))(STARTS, 2.0)
    assert found[0][1][1].tolist() == [True, False, True, True]
    without = portable(np.nan_to_num(STARTS), 2.0)
    for batched, cpu, alone in zip(*map(jax.tree.leaves, (found, expected, without)), strict=True):
        batched, cpu, alone = (np.delete(values, 1, axis=0) for values in (batched, cpu, alone))
        np.testing.assert_allclose(batched, cpu, rtol=1e-7, atol=1e-7)
        np.testing.assert_array_equal(batched, alone)


def test_only_the_cpus_kernels_have_its_tricks():
    def tricks(name):
        traced = batch(SolverOptions(kernels=name)).trace(STARTS, 2.0)
        pattern = r"jaxrl_mpc_native|jaxrl_mpc_outlined|\bsort\b"
        return set(re.findall(pattern, str(traced.jaxpr)))

    assert tricks("portable") == set()
    assert tricks("cpu") == {"jaxrl_mpc_native", "jaxrl_mpc_outlined"}


def test_a_batch_pays_for_a_branch_only_if_a_member_takes_it():
    calls = []

    def rare(x):
        jax.debug.callback(lambda: calls.append(None))
        return -x

    with kernels.using("portable"):
        absolute = jax.jit(jax.vmap(jax.vmap(lambda x: branch(x < 0, rare, lambda x: x, x))))
        for values, paid in (([[1.0, 2.0]], False), ([[1.0, -2.0]], True)):
            np.testing.assert_array_equal(absolute(np.array(values)), [[1, 2]])
            jax.effects_barrier()
            assert bool(calls) == paid


def test_a_bug_in_a_scalar_kernel_is_raised(monkeypatch, second_order):
    def broken(*_):
        raise TypeError("a bug")

    monkeypatch.setattr(stage_derivatives, "scalarized", broken)
    x = np.array([[2.0]])
    with kernels.using("cpu"), pytest.raises(TypeError, match="a bug"):
        second_order(lambda x, _: x**3, (x, x[:, :0]), (), x / 2)


def test_scalar_kernels_that_give_wrong_numbers_give_way_with_a_warning(monkeypatch):
    monkeypatch.setattr(kernels, "pointwise", lambda _, arrays: 2 * arrays)
    monkeypatch.setattr(kernels, "_scalar_kernels_work", kernels._scalar_kernels_work.__wrapped__)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.delenv(kernels.VARIABLE, raising=False)
    with pytest.warns(RuntimeWarning, match="portable"):
        assert kernels.portable()


def test_unknown_kernels_are_refused():
    with pytest.raises(ValueError, match="auto, cpu or portable, not 'gpu'"):
        SolverOptions(kernels="gpu")

"""A fixed number of Newton steps for each sample, against solves that run to convergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import SolverOptions, Status, solve_ocp
from jaxrl_mpc.xla.rewriting import equations_within


def plan(x, warm_start=None, **options):
    return solve_ocp(
        lambda x, u, _: x + 0.2 * jnp.array([x[1], u[0] - 2 * jnp.sin(x[0])]),
        lambda x, u, k, _: x @ x + 0.1 * u @ u,
        x,
        horizon=7,
        inputs=1,
        lower=-1,
        upper=1,
        warm_start=warm_start,
        options=SolverOptions(**options),
    )


def test_repeated_steps_reach_the_solution_and_only_then_count_as_converged():
    near, far = jnp.array([0.1, 0.0]), jnp.array([1.5, -0.5])
    first, exact = map(jax.jit(lambda x: plan(x, newton_steps=1)), (near, far))
    assert first.success and np.abs(first.inputs).max() < 1 == pytest.approx(exact.inputs.max())
    step = jax.jit(lambda x, warm: plan(x, warm, newton_steps=1))
    for warm in (first.warm_start, jax.tree.map(jnp.zeros_like, first.warm_start)):
        found = []
        for _ in range(10):
            found.append(step(far, warm))
            warm = found[-1].warm_start
        assert found[0].status == Status.MAX_ITERATIONS and found[0].residual > 1e-4
        assert all(each.iterations <= 1 and np.abs(each.inputs).max() <= 1 for each in found)
        assert found[-1].success
        for solution in (each for each in found if each.success):
            assert solution.residual <= 1e-8
            np.testing.assert_allclose(solution.inputs, exact.inputs, atol=1e-7)
    lost = step(far * np.nan, warm)
    assert lost.status == Status.NON_FINITE and not lost.warm_start.valid


def test_a_batch_of_them_has_no_loop_or_branch_that_depends_on_the_numbers():
    def waits(**options):
        warm = jax.eval_shape(lambda: plan(jnp.zeros(2)).warm_start)
        batch = jax.vmap(lambda x, warm: plan(x, warm, kernels="portable", **options), (0, None))
        traced = jax.make_jaxpr(batch)(np.ones((4, 2)), warm)
        # A branch on the platform is gone once the program is lowered.
        return {
            equation.primitive.name
            for equation in equations_within(traced.jaxpr)
            if equation.primitive.name in ("while", "cond")
            and not equation.params.get("branches_platforms")
        }

    assert waits(newton_steps=2) == set()
    assert waits() == {"while", "cond"}

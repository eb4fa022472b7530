"""Derivatives of solutions against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import SolverOptions, sensitivities, solve_nlp

POINT = jnp.array([3.0, 4.0, 2.0, 0.5])


def project(theta, **keywords):
    """The goal is a parameter, the disc's radius is closed over, and the floor is a bound."""
    radius = theta[2]
    return solve_nlp(
        lambda x, goal: jnp.sum((x[:2] - goal) ** 2) + x[2] ** 3,
        jnp.ones(3),
        theta[:2],
        ineq=lambda x, _: jnp.array([x[0] ** 2 + x[1] ** 2 - radius**2, x[0] - 10]),
        lower=jnp.array([-jnp.inf, -jnp.inf, theta[3]]),
        **keywords,
    )


def results(solution):
    multipliers = solution.ineq_multipliers[0], solution.lower_multipliers[2]
    return jnp.array([*solution.x, solution.value, *multipliers])


def closed_form(theta):
    goal, radius, floor = theta[:2], theta[2], theta[3]
    distance = jnp.linalg.norm(goal)
    value = (distance - radius) ** 2 + floor**3
    return jnp.array(
        [*(goal * radius / distance), floor, value, distance / radius - 1, 3 * floor**2]
    )


def test_first_and_second_derivatives_with_and_without_a_step():
    def derivatives(theta, warm_start):
        def solve(theta):
            solution = project(theta, warm_start=warm_start)
            return results(solution), solution

        def reverse(theta):
            jacobian, solution = jax.jacrev(solve, has_aux=True)(theta)
            return (jacobian, results(solution)), (jacobian, solution)

        return jax.jacfwd(reverse, has_aux=True)(theta)

    warm = jax.tree.map(jnp.zeros_like, jax.eval_shape(project, POINT).warm_start)
    compiled = jax.jit(derivatives)
    slopes, curvatures = jax.jit(
        lambda t: (jax.jacfwd(closed_form)(t), jax.hessian(closed_form)(t))
    )(POINT)
    for steps_expected in (True, False):
        (second, forward), (reverse, solution) = compiled(POINT, warm)
        assert (solution.iterations > 0) == steps_expected
        np.testing.assert_allclose(forward, slopes, atol=1e-8)
        np.testing.assert_allclose(reverse, slopes, atol=1e-8)
        np.testing.assert_allclose(second, curvatures, atol=1e-8)
        warm = solution.warm_start


def test_a_failing_member_spoils_nothing_else():
    def losses(shared, per_member):
        solutions = jax.vmap(
            lambda per_member: project(jnp.concatenate([jnp.sqrt(shared), per_member]))
        )(per_member)
        return solutions.value + solutions.x[:, 0], solutions.success

    @jax.jit
    def gradient(per_member, weights):
        _, pull_back, success = jax.vjp(losses, POINT[:2] ** 2, per_member, has_aux=True)
        return *pull_back(weights), success

    def expected(shared):
        return closed_form(jnp.concatenate([jnp.sqrt(shared), POINT[2:]]))[np.array([0, 3])].sum()

    per_member = jnp.array([[2.0, 0.5], [2.0, jnp.nan], [2.0, 0.5]])
    shared, each, success = gradient(per_member, jnp.array([1.0, 0.0, 1.0]))
    assert success.tolist() == [True, False, True]
    np.testing.assert_allclose(shared, 2 * jax.jit(jax.grad(expected))(POINT[:2] ** 2), atol=1e-8)
    np.testing.assert_array_equal(each[1], 0)
    _, unmasked, _ = gradient(per_member, jnp.ones(3))
    assert np.isnan(unmasked[1]).all()
    np.testing.assert_array_equal(unmasked[::2], each[::2])


@pytest.mark.parametrize("differentiate", [jax.grad, lambda f: lambda t: jax.vjp(f, t)[1](1.0)])
def test_the_values_gradient_needs_no_linear_solve(differentiate):
    def loops(function):
        return (
            jax.jit(function)
            .trace(POINT)
            .lower(lowering_platforms=("cuda",))
            .as_text()
            .count("stablehlo.while")
        )

    assert loops(differentiate(lambda t: project(t).value)) == loops(lambda t: project(t).value)


def test_smoothing_sees_across_a_kink():
    barrier = 1e-2
    options = SolverOptions(sensitivity=sensitivities.Smoothed(barrier))

    def clipped(goal):
        return solve_nlp(lambda x, p: (x - p) ** 2 / 2, 1.0, goal, lower=0.0, options=options).x

    goals = jnp.array([-1.0, -0.1, 0.0, 0.1, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(clipped)))(goals)
    np.testing.assert_allclose(values, np.maximum(goals, 0), atol=1e-8)
    np.testing.assert_allclose(slopes, (1 + goals / np.sqrt(goals**2 + 4 * barrier)) / 2, rtol=1e-6)

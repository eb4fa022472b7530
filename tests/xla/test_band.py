"""Banded Jacobians against dense ones, and the integrators that use them against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from jaxrl_mpc.process.integration.integrators import Implicit
from jaxrl_mpc.process.integration.rosenbrock import integrate_stiff
from jaxrl_mpc.solver.closure import close
from jaxrl_mpc.xla.band import find_band
from jaxrl_mpc.xla.rewriting import equations_within

pytestmark = pytest.mark.usefixtures("cpu_kernels")

CELLS = 12
START = np.append(np.linspace(0.9, 0.3, CELLS), np.linspace(1.0, 1.2, CELLS))


def tube(x, u):
    """A cooled reactor with a recycle: all concentrations, then all temperatures."""
    c, t = x[:CELLS], x[CELLS:]
    reacting = 3 * c * jnp.exp(4 * (1 - 1 / t))

    def carried(profile):
        return 20 * u[0] * (jnp.roll(profile, 1).at[0].set(0.8 + 0.2 * profile[-1]) - profile)

    return jnp.append(carried(c) - reacting, carried(t) + 0.2 * reacting - 5 * (t - u[1]))


@pytest.mark.parametrize(("below", "above"), [(0, 0), (0, 2), (1, 0), (1, 1), (3, 2)])
def test_the_inverse_of_a_shuffled_band_with_a_weak_diagonal(below, above):
    generator = np.random.default_rng([below, above])
    matrix = np.triu(np.tril(generator.uniform(1, 2, (20, 20)), above), -below)
    if below and above:
        np.fill_diagonal(matrix, 1e-13)  # Without pivoting, few digits would be left.
    order = generator.permutation(20)
    matrix = matrix[np.ix_(order, order)]
    band = find_band(lambda x: matrix @ x, np.ones(20))
    found = jax.jit(lambda changes: band.inverse(band.rows(changes)))(band.seeds @ matrix.T)
    expected = np.linalg.inv(matrix)
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


def test_the_band_holds_a_branch_that_is_not_taken():
    def weirs(x):
        return jnp.where(x > 5, jnp.append(x[2:], x[-2:]), x)

    band = find_band(weirs, np.ones(20))
    jacobian = np.eye(20) + jax.jacfwd(weirs)(np.full(20, 6.0))
    found = band.inverse(band.rows(jnp.asarray(band.seeds @ jacobian.T)))
    np.testing.assert_allclose(found, np.linalg.inv(jacobian), atol=1e-14)


def test_traced_parameters_keep_the_band():
    widths = []

    def record(k):
        matrix = np.eye(20, k=1) + np.eye(20, k=-1)
        for rate in (lambda x: (k * matrix) @ x, lambda x: jnp.sort(k * jnp.ones(20)) * x):
            widths.append(find_band(rate, jnp.ones(20)).width)

    jax.eval_shape(record, 1.0)
    assert widths == [3, 1]


@pytest.mark.parametrize(
    "function",
    [lambda x: x - x.sum(), jnp.sort, lambda x: jax.lax.scan(lambda a, b: (a + b, a), 0.0, x)[1]],
)
def test_what_may_be_dense_has_no_band(function):
    assert find_band(function, np.ones(20)) is None


def test_a_stiff_plant_with_a_band():
    u = np.array([1.0, 1.0])
    assert find_band(lambda x: tube(x, u), START) is not None
    found = integrate_stiff(lambda x: tube(x, u), START, 1.0, np.full(START.size, 0.1))
    rate = jax.jit(lambda _, x: tube(x, u))
    expected = solve_ivp(rate, (0, 1), START, "Radau", rtol=1e-9, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(found, expected, 1e-4)


@pytest.mark.parametrize("mixing", [None, 0.3], ids=["banded", "dense"])
def test_a_large_implicit_step_and_its_derivatives(mixing, second_order):
    def rate(x, u):
        return tube(x, u) if mixing is None else tube(x, u) + mixing * (x.mean() - x)

    def step(x, u):
        return Implicit(1)(lambda y: rate(y, u), x, 0.2, 1.0, np.full(x.size, 0.1))

    @jax.jit
    def derivatives(z):
        arguments = jnp.split(jnp.tile(z, (10, 1)), [START.size], axis=1)
        found = second_order(step, arguments, (), weights)
        return jax.tree.map(lambda leaf: leaf[0], found)

    generator, z = np.random.default_rng(0), np.append(START, [1.0, 1.1])
    weights = np.tile(generator.integers(1, 5, START.size), (10, 1)).astype(float)
    found, share, slope = derivatives(z), 1 - 0.5**0.5, jax.jit(lambda y: rate(y, z[-2:]))

    def stage(base):
        return fsolve(lambda y: y - base - 0.2 * share * np.asarray(slope(y)), base, xtol=1e-12)

    expected = stage(START + (1 - share) / share * (stage(START) - START))
    np.testing.assert_allclose(found.value, expected, 1e-10)
    move = 1e-5 * generator.standard_normal(z.size)
    ahead, behind = derivatives(z + move), derivatives(z - move)
    np.testing.assert_allclose(2 * found.jacobian @ move, ahead.value - behind.value, atol=1e-12)
    change = ahead.gradient - behind.gradient
    np.testing.assert_allclose(2 * found.hessian @ move, change, atol=1e-11)
    np.testing.assert_allclose(found.gradient, weights[0] @ found.jacobian, atol=1e-12)


def test_the_derivative_rule_of_a_large_implicit_step_is_not_wrapped():
    """Wrapped, its derivatives are dense, and a solve on JAX 0.10 is many times slower."""
    step, _ = close(lambda x: Implicit(1)(lambda y: -y, x, 0.2, 1.0, np.ones(x.size)), START)
    wrapped = [e.params["body"] for e in equations_within(step.jaxpr) if "body" in e.params]
    assert wrapped and all(body.eqns[-1].primitive.name == "while" for body in wrapped)

"""Compressed and scalarized derivatives against `jax.hessian`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc.solver.backends import stage_derivatives
from jaxrl_mpc.xla.kernels import using
from jaxrl_mpc.xla.scalar.graph import UnsupportedError

pytestmark = pytest.mark.usefixtures("cpu_kernels")

STAGES = 3
BLOCKS = 5 * [0, 1]  # of the four states, the two inputs and the four results


def alike(x, u, p):
    return jnp.concatenate([x[2:] * u / (2 + x[:2] ** 2), jnp.exp(-x[:2] * p[:2]) - p[3] * u**3])


def looped(x, u, p):
    return jax.lax.scan(lambda y, h: (y + h * alike(y, u, p), None), x, jnp.array([0.1, 0.2, 0.3]))[
        0
    ]


def unlike(x, u, p):
    a, b, c, d = x
    return jnp.array([a * c, jnp.sqrt(1 + (b * d) ** 2), jax.nn.softplus(u[0] * a), u[1] / p[0]])


def indexed(x, u, p):
    return jnp.sin(x[np.array([2, 3, 0, 1])]).at[:2].add(u * x[2:]).at[3].set(x[1] ** 2)


def branching(x, u, p):
    return jnp.where(x > 0, x**2, jnp.maximum(x, -0.5) * jnp.tile(u, 2))


def multiplied(x, u, p):
    return jnp.tanh(np.kron(np.ones((2, 2)), np.eye(2)) @ (x * p)) * jnp.tile(u, 2)


def counted(x, u, p):
    return jax.lax.fori_loop(0, 2, lambda i, y: y + 0.1 * (i + 1) * alike(y, u, p), x)


def nested(x, u, p):
    return jax.lax.fori_loop(0, 2, lambda _, y: looped(y, u, p) / 2, x)


@pytest.mark.parametrize(
    "function", [alike, looped, unlike, indexed, branching, multiplied, counted, nested]
)
@pytest.mark.parametrize("scalar", [True, False], ids=["scalars", "arrays"])
def test_matches_jax(function, scalar, monkeypatch, second_order):
    refusals, scalarized = [], stage_derivatives.scalarized

    def watched(*args):
        try:
            return scalarized(*args)
        except UnsupportedError as error:
            refusals.append(error)
            raise

    monkeypatch.setattr(stage_derivatives, "scalarized", watched)
    rng = np.random.default_rng(0)
    z, p, weights = (rng.uniform(-1, 1, (STAGES, size)) for size in (6, 4, 4))

    def reference(z, p, weight):
        def f(z):
            return function(z[:4], z[4:], p)

        def weighted(z):
            return weight @ f(z)

        return f(z), jax.jacfwd(f)(z), jax.grad(weighted)(z), jax.hessian(weighted)(z)

    def compressed(z, p, weights):
        return second_order(function, (z[:, :4], z[:, 4:]), (p,), weights, BLOCKS, scalar)

    expected = jax.jit(jax.vmap(reference))(z, p, weights)
    for found, wanted in zip(jax.jit(compressed)(z, p, weights), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-13)
    assert bool(refusals) == (scalar and function is nested), refusals


def test_a_kernel_that_is_split_gives_the_same_derivatives(monkeypatch, second_order):
    def step(x, u):
        return jax.lax.scan(lambda x, _: (x + jnp.sin(x[::-1] * u) / 3, None), x, length=3)[0]

    x, u, weights = np.random.default_rng(0).normal(size=(3, 4, 2))
    monkeypatch.setattr("jaxrl_mpc.xla.scalar.lanes._LARGEST_KERNEL", 25)
    split, plain = (
        jax.jit(lambda scalar=scalar: second_order(step, (x, u), (), weights, scalar=scalar))()
        for scalar in (True, False)
    )
    for found, expected in zip(split, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("kernels", ["cpu", "portable"])
def test_an_infinite_derivative_by_the_given_first_state_spoils_no_other(kernels, second_order):
    def step(x, u):
        return jnp.sqrt(jnp.where(x > 0, x, 0.0)) * u + u**3

    x, u = jnp.array([[0.0], [4.0]]), jnp.array([[2.0], [2.0]])
    with using(kernels):
        found = second_order(step, (x, u), (), jnp.ones((2, 1)), first_is_given=True)
    np.testing.assert_allclose(found.jacobian[:, 0], [[0, 12], [0.5, 14]])
    np.testing.assert_allclose(found.hessian, [[[0, 0], [0, 12]], [[-1 / 16, 0.25], [0.25, 12]]])


@pytest.mark.parametrize("seed", range(6))
def test_the_zeros_of_a_random_function_are_found_and_no_others(seed, second_order):
    rng = np.random.default_rng(seed)
    linear, rates = rng.normal(size=(2, 5, 7)) * (rng.random((2, 5, 7)) < 0.2)

    def function(x, u, gain):
        z = jnp.append(x, u)
        return gain * (linear @ z) + (z[2:] * jnp.exp(rates @ z) if seed % 3 else 0)

    z, gains, weights = (rng.normal(size=(STAGES, *size)) for size in ((7,), (), (5,)))
    given = (z[:, :4], z[:, 4:]), (gains,), weights
    found = jax.jit(lambda: second_order(function, *given, scalar=False))()
    structure = stage_derivatives.find_structure(function, (z[0, :4], z[0, 4:]), (gains[0],))
    for k in range(STAGES):
        jacobian = jax.jacfwd(lambda z, k=k: function(z[:4], z[4:], gains[k]))
        hessian = jax.jit(jax.jacfwd(lambda z, k=k, by=jacobian: weights[k] @ by(z)))(z[k])
        np.testing.assert_allclose(found.jacobian[k], jax.jit(jacobian)(z[k]), atol=1e-12)
        np.testing.assert_allclose(found.hessian[k], hessian, atol=1e-12)
    assert structure.jacobian.rows.size == np.count_nonzero(found.jacobian[0])
    assert structure.hessian.rows.size == np.count_nonzero(np.triu(found.hessian[0]))

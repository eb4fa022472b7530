"""Compressed and scalarized derivatives against `jax.hessian`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc.solver.backends import stage_derivatives
from jaxrl_mpc.xla.kernels import using
from jaxrl_mpc.xla.scalar.graph import UnsupportedError

STAGES = 3
BLOCKS = np.array([0, 1, 0, 1, 0, 1])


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
def test_matches_jax(function, monkeypatch):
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
        return stage_derivatives.second_order(
            function, (z[:, :4], z[:, 4:]), (p,), weights, BLOCKS, BLOCKS[:4]
        )

    expected = jax.jit(jax.vmap(reference))(z, p, weights)
    for found, wanted in zip(jax.jit(compressed)(z, p, weights), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-13)
    assert bool(refusals) == (function is nested), refusals


def test_a_kernel_that_is_split_gives_the_same_derivatives(monkeypatch):
    def step(x, u):
        return jax.lax.scan(lambda x, _: (x + jnp.sin(x[::-1] * u) / 3, None), x, length=3)[0]

    x, u, weights = np.random.default_rng(0).normal(size=(3, 4, 2))
    monkeypatch.setattr("jaxrl_mpc.xla.scalar.lanes._LARGEST_KERNEL", 25)
    split, plain = (
        jax.jit(lambda own=own: stage_derivatives.second_order(step, (x, u), (), weights, *own))()
        for own in ((np.zeros(4, int), np.zeros(2, int)), ())
    )
    for found, expected in zip(split, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("kernels", ["cpu", "portable"])
def test_an_infinite_derivative_by_the_given_first_state_spoils_no_other(kernels):
    def step(x, u):
        return jnp.sqrt(jnp.where(x > 0, x, 0.0)) * u + u**3

    x, u, blocks = jnp.array([[0.0], [4.0]]), jnp.array([[2.0], [2.0]]), np.zeros(2, int)
    with using(kernels):
        found = stage_derivatives.second_order(
            step, (x, u), (), jnp.ones((2, 1)), blocks, blocks[:1], first_is_given=True
        )
    np.testing.assert_allclose(found.jacobian[:, 0], [[0, 12], [0.5, 14]])
    np.testing.assert_allclose(found.hessian, [[[0, 0], [0, 12]], [[-1 / 16, 0.25], [0.25, 12]]])


def test_the_kernels_of_a_loop_are_not_launched_one_by_one():
    def derivatives(x, u):
        given = (x, u), (np.ones((STAGES, 4)),), x, BLOCKS, BLOCKS[:4]
        return stage_derivatives.second_order(looped, *given)

    with using("cpu"):
        lowered = jax.jit(derivatives).lower(np.ones((STAGES, 4)), np.ones((STAGES, 2)))
    text = lowered.compile().as_text()
    launched = text[text.index("\nENTRY") :]
    assert " while(" in text and " while(" not in launched

"""Random models from a wide set of JAX's functions: the fast paths against plain JAX."""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax

from jaxrl_mpc import Case, Input, Output, State, initial_policy, solve_enmpc, solve_rto
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.solver.closure import close

GRID, MATRIX = np.linspace(-3, 3, 7), np.array([[2, -1, 0], [1, 3, 1], [0, 1, 2]])


def definite(v):
    return jnp.eye(3) + jnp.outer(v, v) + jnp.diag(jnp.arange(3.0))


def implicit(v):
    def bisect(f, start):
        """Its own derivative is zero."""
        return lax.fori_loop(0, 55, lambda i, z: z - jnp.sign(f(z)) * 0.5**i, start)

    return lax.custom_root(lambda z: z**3 + z - v, 0 * v, bisect, lambda g, y: y / g(jnp.ones(3)))


def iterated(v):
    def halve(carry):
        return (carry[0] + jnp.sin(v * carry[0]) + 1) / 4, carry[1] + 1

    return lax.while_loop(lambda carry: carry[1] < 5, halve, (v, 0))[0]


@jax.custom_vjp
def reversed_sine(v):
    return jnp.sin(v)


reversed_sine.defvjp(lambda v: (reversed_sine(v), v), lambda v, dy: (jnp.cos(v) * dy,))


@jax.custom_jvp
def called_sine(v):
    return jax.pure_callback(np.sin, v, v, vmap_method="expand_dims")


called_sine.defjvp(lambda v, dv: (called_sine(*v), jnp.cos(*v) * dv[0]))

# Each maps three numbers in (−1, 1) to three numbers.
FUNCTIONS = {
    "interp": lambda v: jnp.interp(v, GRID, GRID**3),
    "digitize": lambda v: v * jnp.arange(8)[jnp.digitize(v, GRID)],
    "searchsorted": lambda v: v**2 * jnp.searchsorted(GRID, v),
    "custom_root": implicit,
    "while_loop": iterated,
    "custom_vjp": reversed_sine,
    "pure_callback": called_sine,
    "integer matrix": lambda v: MATRIX @ v,
    "float32 matrix": lambda v: v @ MATRIX.astype(np.float32),
    "boolean matrix": lambda v: (MATRIX > 0) @ v,
    "traced mask": lambda v: jnp.outer(v > 0, v < 0.5) @ v,
    "einsum": lambda v: jnp.einsum("i,ij,j->j", v, MATRIX, v),
    "sort": lambda v: jnp.sort(v) * v[jnp.argmax(v)],
    "top_k": lambda v: lax.top_k(v, 2)[0].sum() * jnp.median(v) * v,
    "cumulative": lambda v: jnp.cumsum(v) * jnp.cumprod(v) + lax.cummax(v),
    "reductions": lambda v: jnp.array([v.prod(), v.max() * v.min(), v.std()]),
    "polyval": lambda v: jnp.polyval(v, v),
    "convolve": lambda v: jnp.convolve(v, v, "same"),
    "fft": lambda v: jnp.abs(jnp.fft.fft(v + 2j * v**2)),
    "complex": lambda v: jnp.real(jnp.exp(1j * v) / (2 + 1j * v)),
    "solve": lambda v: jnp.linalg.solve(definite(v), v),
    "determinant": lambda v: jnp.linalg.det(definite(v)) * v / 9,
    "eigenvalues": lambda v: jnp.linalg.eigvalsh(definite(v)),
    "cholesky": lambda v: jsp.linalg.cho_solve(jsp.linalg.cho_factor(definite(v)), v),
    "cg": lambda v: jsp.sparse.linalg.cg(definite(v), v, tol=1e-14)[0],
    "norm": lambda v: v / jnp.linalg.norm(v) + jnp.hypot(v, v[::-1]),
    "cross": lambda v: jnp.cross(v, jnp.roll(v, 1) ** 2),
    "special": lambda v: jsp.special.gammaln(v + 2) + jsp.special.erfc(v) + jsp.special.i0e(v),
    "entropy": lambda v: jsp.special.xlogy(v + 2, v + 2) + jsp.special.logsumexp(v),
    "statistics": lambda v: jsp.stats.norm.cdf(v) + jsp.stats.logistic.pdf(v),
    "table": lambda v: jsp.ndimage.map_coordinates(1.0 * MATRIX, [v + 1, 1 - v / 2], 1),
    "activations": lambda v: jax.nn.gelu(v) + jax.nn.softmax(v) * jax.nn.relu(v) + jax.nn.elu(v),
    "hyperbolic": lambda v: jnp.arcsinh(v) + jnp.sinc(v) + jnp.arctan2(v, 2 + v[::-1]),
    "powers": lambda v: (v + 2) ** v + jnp.cbrt(v + 2) + (v + 2) ** -3 + 2**v,
    "rounding": lambda v: v * jnp.round(3 * v) + jnp.mod(v, 0.3) + v * (4 * v).astype(int),
    "integer division": lambda v: v * ((9 * v).astype(int) // 2) * jnp.sum(v > 0),
    "piecewise": lambda v: jnp.piecewise(v, [v < 0], [jnp.sin, jnp.square]) + jnp.clip(v, 0, 0.5),
    "switch": lambda v: lax.switch((v[0] > 0).astype(int), [jnp.cos, jnp.square], v),
    "scatter": lambda v: v.at[np.array([0, 0, 2])].add(v**2).at[1].multiply(v[0]),
    "repeated index": lambda v: jnp.zeros(3).at[np.array([0, 0])].add(v[0]) + v[np.array([1] * 3)],
    "segments": lambda v: jax.ops.segment_sum(jnp.tile(v, 2) ** 2, np.array([0, 0, 1, 0, 2, 2]), 3),
    "dynamic slice": lambda v: lax.dynamic_slice(jnp.pad(v, 2, "edge"), [jnp.argmin(v)], [3]),
    "associative scan": lambda v: lax.associative_scan(jnp.multiply, v),
    "nested loops": lambda v: lax.map(lambda s: lax.fori_loop(0, 2, lambda i, y: y * s + i, s), v),
    "checkpoint": lambda v: jax.checkpoint(jnp.sin)(v) * v,
    "gradient": jax.grad(lambda v: jnp.cos(v).prod()),
    "random": lambda v: v * jax.random.normal(jax.random.key(0), (3,)),
    "trapezoid": lambda v: jnp.trapezoid(v**2) * jnp.gradient(v) + jnp.nan_to_num(v),
}
# Plain JAX has only the other mode for these.
REFERENCES = FUNCTIONS | {"custom_vjp": jnp.sin}


def agrees_with_plain_jax(second_order, names, seed):
    def model(functions):
        def step(x, u):
            for name in names:
                x = jnp.tanh(functions[name](x * u[0]) + x[::-1] / 3)
            return x

        return lambda x, u: lax.scan(lambda y, _: ((y + step(y, u)) / 2, None), x, length=2)[0]

    def fast(z, weights):
        step, _ = close(model(FUNCTIONS), z[0, :3], z[0, 3:])
        found = second_order(step, (z[:, :3], z[:, 3:]), (), weights)
        return found.value, found.jacobian, found.hessian

    def plain(z, weights):
        def first_order(z):
            value = model(REFERENCES)(z[:3], z[3:])
            return value, value

        def twice(z):
            jacobian, value = jax.jacfwd(first_order, has_aux=True)(z)
            return weights @ jacobian, (value, jacobian)

        hessian, lower_orders = jax.jacfwd(twice, has_aux=True)(z)
        return *lower_orders, hessian

    rng = np.random.default_rng(seed)
    given = rng.uniform(-1, 1, (2, 4)), rng.normal(size=(2, 3))
    found, expected = jax.jit(fast)(*given), jax.jit(jax.vmap(plain))(*given)
    for actual, wanted in zip(found, expected, strict=True):
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(actual, wanted, rtol=1e-7, atol=1e-9, err_msg=str(names))


def test_a_model_may_unpack_an_empty_array(second_order):
    step, _ = close(lambda x, u: x**2 * u[0] + sum(jnp.unstack(x[:0])), jnp.ones(1), jnp.ones(1))
    point = jnp.array([[3.0]]), jnp.array([[2.0]])
    found = second_order(step, point, (), jnp.ones((1, 1)))
    np.testing.assert_allclose(np.ravel(found.jacobian), [12, 9])


def test_a_model_may_close_over_random_keys(second_order):
    keys = jax.random.split(jax.random.key(0))

    def step(x, u):
        return u * lax.cond(x[0] > 0, lambda key: x * jax.random.normal(key), lambda _: x, keys[1])

    found = second_order(step, (jnp.array([[3.0]]), jnp.array([[2.0]])), (), jnp.ones((1, 1)))
    np.testing.assert_allclose(np.ravel(found.jacobian) / jax.random.normal(keys[1]), [2, 3])


def test_jaxs_own_activations_keep_the_scalar_kernel(second_order):
    def derivatives(x):
        step, _ = close(lambda x, u: jax.nn.relu(x) * jax.nn.softplus(u), x[0], x[0])
        return second_order(step, (x, x), (), x)

    assert "jaxrl_mpc_pointwise" in str(jax.make_jaxpr(derivatives)(jnp.ones((4, 1))))


@pytest.mark.parametrize("name", list(FUNCTIONS)[:9])
def test_a_common_function_has_the_derivatives_of_plain_jax(name, second_order):
    agrees_with_plain_jax(second_order, [name], seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FUNCTIONS) // 2))
def test_a_random_model_has_the_derivatives_of_plain_jax(seed, second_order):
    """The models share the functions out, so each is used."""
    shuffled = np.random.default_rng(0).permutation(list(FUNCTIONS))
    agrees_with_plain_jax(second_order, shuffled[2 * seed : 2 * seed + 2], seed)


@pytest.mark.slow
def test_a_case_with_such_functions_gets_the_plan_of_the_plain_equations():
    def first_input(outflow):
        case = Case(
            name="two tanks",
            sample_time=1.0,
            states=[State("a", start=1.0), State("b", start=1.0)],
            inputs=[Input("u", lower=0.5, upper=2.5, start=1.0)],
            outputs=[Output("y", noise=0.01)],
            dynamics=lambda x, u, d, p: jnp.array([u[0] - outflow(x), x[0] - x[1]]) / 2,
            measure=lambda x, u, d, p: x[1:],
            profit=lambda y, u, d: 6 * y[0] - y[0] ** 2 - u[0] ** 2,
        )
        check_case(case)
        policy = initial_policy(case, horizon=3)
        target, steady = solve_rto(case, policy, [])
        plan = solve_enmpc(case, policy, [1.0, 1.0], [1.0], [], target)
        assert steady.success and plan.success and target.inputs[0] == pytest.approx(1.5)
        return float(plan.inputs[0, 0])

    def roundabout(x):
        level = jnp.interp((np.eye(2, dtype=int) @ x)[0], 9 * GRID, 9 * GRID)
        level = lax.while_loop(lambda c: c[1] < 2, lambda c: (2 * c[0], c[1] + 1), (level, 0))[0]
        return level / 4 + reversed_sine(x[0]) - jnp.sin(x[0])

    assert first_input(roundabout) == pytest.approx(first_input(lambda x: x[0]), abs=1e-7)

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from jaxrl_mpc.solver.integration import RK4, integrate
from jaxrl_mpc.solver.stability import stability_limit
from jaxrl_mpc.xla.kernels import using


def rate(x, k):
    return jnp.array([-k * x[0] * x[1], jnp.log(x[0]) - x[1]])


def test_rk4_has_order_four():
    matrix, start = np.array([[-1.0, 2.0], [-2.0, -0.5]]), jnp.array([1.0, 0.5])
    errors = [
        np.linalg.norm(integrate(lambda x: matrix @ x, start, 1.0, n) - expm(matrix) @ start)
        for n in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


def test_an_rk4_step_of_a_linear_model_is_the_taylor_polynomial():
    found = integrate(lambda x: -0.7 * x, jnp.array([2.0]), 1.0, 1)
    assert found[0] == pytest.approx(2 * np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -0.7), rel=1e-14)


class Damped(diffrax.Heun):
    """Its steps are not those of its tableau."""

    def step(self, *arguments, **keywords):
        x, *rest = super().step(*arguments, **keywords)
        return 0.9 * x, *rest


@pytest.mark.parametrize("kernels", ["cpu", "portable"])
@pytest.mark.parametrize("solver", [RK4(), diffrax.Ralston(), diffrax.Tsit5(), Damped()])
def test_values_and_derivatives_are_those_of_diffeqsolve(solver, kernels):
    def ours(z):
        return integrate(lambda x: rate(x, z[2]), z[:2], 1.5, 3, solver)

    def diffeqsolve(z):
        term, adjoint = diffrax.ODETerm(lambda _, x, k: rate(x, k)), diffrax.ForwardMode()
        return diffrax.diffeqsolve(term, solver, 0.0, 1.5, 0.5, z[:2], z[2], adjoint=adjoint).ys[0]

    z = jnp.array([1.0, 2.0, 0.7])
    with using(kernels):
        found = jax.jit(lambda z: (ours(z), jax.jacrev(ours)(z)))(z)
    jacobian, value = jax.jit(jax.jacfwd(lambda z: 2 * (diffeqsolve(z),), has_aux=True))(z)
    np.testing.assert_allclose(found[0], value, rtol=1e-13)
    np.testing.assert_allclose(found[1], jacobian, rtol=1e-12)


def test_a_cpu_takes_the_values_from_diffraxs_step(monkeypatch):
    monkeypatch.setattr("jaxrl_mpc.solver.integration.tableau_steps", None)
    with using("cpu"):
        assert integrate(jnp.negative, jnp.ones(1), 1.0, 1, diffrax.Heun())[0] == 0.5


def test_a_cpu_compiles_the_model_once_for_all_stages():
    def with_derivative(x):
        return jax.jvp(lambda x: integrate(jnp.tanh, x, 1.0, 3), (x,), (x,))

    with using("cpu"):
        lowered = jax.jit(lambda x: integrate(jnp.tanh, x, 1.0, 3)).lower(jnp.ones(2))
        loops = str(jax.make_jaxpr(with_derivative)(jnp.ones(2)))
    assert lowered.compile().as_text().count(" tanh(") == 1
    assert loops.count("= tanh ") == 1


@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.ImplicitEuler()])
def test_second_derivatives_match_differences_and_a_failure_stays_with_its_member(solver):
    def total(z):
        return integrate(lambda x: rate(x, z[2]), z[:2], 1.0, 4, solver).sum()

    z, way = np.array([1.0, 2.0, 0.7]), np.array([0.3, -0.5, 1.0])
    points = np.stack([z, z + 1e-5 * way, z - 1e-5 * way, -z])
    curved = jax.vmap(lambda z: jax.jvp(jax.value_and_grad(total), (z,), (way,)))
    values, derivatives = jax.jit(curved)(points)
    for value, derivative in zip(values, derivatives, strict=True):
        np.testing.assert_allclose(derivative[0], (value[1] - value[2]) / 2e-5, rtol=1e-6)
    assert np.isnan(values[0][3])


@pytest.mark.parametrize("solver", [RK4(), diffrax.Tsit5()])
def test_a_decay_grows_just_beyond_the_stability_limit(solver):
    spans = stability_limit(solver) + np.array([0.0, 0.01])
    within, beyond = np.abs(integrate(lambda x: -spans * x, jnp.ones(2), 1.0, 1, solver))
    assert within <= 1 < beyond

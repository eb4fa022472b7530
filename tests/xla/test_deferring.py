import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc.xla.deferring import deferred


def test_only_the_later_result_waits_and_nothing_is_computed_twice():
    def results(x, wanted):
        def both():
            shared = jnp.exp(x)
            return {"early": 2 * shared, "given": x}, (jnp.sin(shared), 1.0)

        early, finish = deferred(both)
        return early, jax.lax.cond(wanted, finish, lambda: (0 * x, 0.0))

    x = np.array([0.1, 0.7])
    early, late = jax.jit(results)(x, True)
    expected = [2 * np.exp(x), x, np.sin(np.exp(x))]
    np.testing.assert_allclose([early["early"], early["given"], late[0]], expected)
    assert late[1] == 1 and not jax.jit(results)(x, False)[1][0].any()
    traced = jax.make_jaxpr(results)(x, True)
    assert str(traced).count(" exp ") == 1 and "sin" not in [e.primitive.name for e in traced.eqns]

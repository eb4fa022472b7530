import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc.xla.packing import pack


def test_a_tree_comes_through_a_compiled_call_as_it_would_unpacked():
    generator = np.random.default_rng(0)
    tree = {
        "matrix": np.asfortranarray(generator.normal(size=(2, 3))),
        "special": np.array([np.nan, -np.inf]),
        "empty": np.zeros((0, 2)),
        "counts": np.array([2**40 + 1, -3]),
        "flag": True,
        "key": jax.random.key(1),
    }

    def changed(given):
        drawn = jax.random.normal(given["key"], (2, 3))
        return given | {"matrix": given["matrix"] + drawn, "flag": jnp.logical_not(given["flag"])}

    found = jax.jit(lambda packed: pack(changed(packed.tree)))(pack(tree)).tree
    expected = changed(tree)
    assert found.pop("key") == expected.pop("key")
    for name, value in expected.items():
        assert np.asarray(found[name]).dtype == np.asarray(value).dtype
        np.testing.assert_allclose(found[name], value, rtol=1e-15)

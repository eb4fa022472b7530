import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc.solver.backends.factorizations import eliminate, symmetric_inverse
from jaxrl_mpc.solver.backends.sparse import Pattern, Sparse, take
from jaxrl_mpc.xla.linear_algebra import SMALL_PRODUCTS, quadratic_form
from jaxrl_mpc.xla.rewriting import call_rewritten


def test_indefinite_inverse_and_inertia_match_numpy():
    rng, compiled = np.random.default_rng(0), jax.jit(symmetric_inverse)
    for _ in range(50):
        root, scale = rng.normal(size=(8, 8)), 10 ** rng.uniform(-3, 3, 8)
        matrix = root + root.T
        matrix[4:, 4:] = 0  # as in a KKT matrix, which forces 2×2 pivots
        matrix[np.diag_indices(8)] *= rng.random(8) < 0.5
        inverse, positive, negative = compiled(scale[:, None] * matrix * scale, np.zeros(8, bool))
        signs = np.linalg.eigvalsh(matrix) > 0
        assert (positive, negative) == (signs.sum(), (~signs).sum())
        np.testing.assert_allclose(
            scale[:, None] * np.asarray(inverse) * scale @ matrix, np.eye(8), atol=1e-5
        )


@pytest.mark.parametrize("size", [1, 3, 10])
def test_elimination_matches_cholesky_and_spots_indefinite(size):
    root, compiled = np.random.default_rng(0).normal(size=(size, size)), jax.jit(eliminate)
    matrix = root @ root.T + np.eye(size)
    inverse, gain = compiled(np.hstack([matrix, root]))
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)
    np.testing.assert_allclose(gain, inverse @ root, atol=1e-12)
    indefinite = matrix - (np.linalg.eigvalsh(matrix)[0] + 0.1) * np.eye(size)
    assert np.isnan(compiled(np.hstack([indefinite, root]))[0][-1, -1])


@pytest.mark.parametrize("size", [3, 10])
def test_quadratic_form_has_the_closed_form_hessian(size):
    rng = np.random.default_rng(0)
    matrix, vector = rng.normal(size=(size, size)), rng.normal(size=size)
    assert quadratic_form(matrix, vector) == pytest.approx(vector @ matrix @ vector)
    np.testing.assert_allclose(jax.hessian(quadratic_form, 1)(matrix, vector), matrix + matrix.T)


@pytest.mark.parametrize("formula", ["ij,jk->ik", "ijb,bkj->bik", "ijk,kj->i", "j,j->"])
def test_a_small_product_as_a_sum_matches_numpy(formula):
    rng, sizes = np.random.default_rng(0), {"i": 2, "j": 3, "k": 4, "b": 5}
    factors = [
        rng.normal(size=[sizes[i] for i in axes]) for axes in formula.split("->")[0].split(",")
    ]
    rewritten = jax.jit(
        lambda *arrays: call_rewritten(
            lambda *arrays: jnp.einsum(formula, *arrays), [SMALL_PRODUCTS], *arrays
        )
    )
    assert "dot_general" not in rewritten.lower(*factors).as_text()
    np.testing.assert_allclose(rewritten(*factors), np.einsum(formula, *factors), atol=1e-12)


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (6, 0.0), (12, 0.2), (20, 0.6), (40, 0.8)])
def test_sparse_matrices_match_numpy(size, density):
    rng = np.random.default_rng(size)
    pattern = Pattern.of(rng.random((size + 1, size)) < density)
    values, x, y = (rng.normal(size=(n, 3)) for n in (pattern.rows.size, size, size + 1))
    dense = np.zeros((size + 1, size, 3))
    dense[pattern.rows, pattern.columns] = values

    @jax.jit
    def results(matrix):
        gram = matrix.gram(y).summed()
        whole = take(gram.values, gram.pattern.places(symmetric=True))
        products = matrix @ x, matrix.T @ y, gram.mirrored() @ x
        return *products, whole, gram.diagonal(), matrix.row_norms(), matrix.largest()

    gram = np.einsum("rik,rk,rjk->ijk", dense, y, dense)
    products = [
        np.einsum("ijk,jk->ik", *arrays)
        for arrays in ((dense, x), (dense.swapaxes(0, 1), y), (gram, x))
    ]
    expected = *products, gram, np.einsum("iik->ik", gram), abs(dense).max(1), abs(dense).max(2)
    for found, wanted in zip(results(Sparse(jnp.asarray(values), pattern)), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)

"""A root finder for Diffrax's implicit solvers that finds the physical root of a step.

The equations of a step, z = G(z), may have several roots, as those of a second-order reaction do.
The physical root is the one that tends to z = 0 as the step shrinks to nothing. Diffrax's own root
finder starts from an explicit step, which in a stiff model may lie nearer to another root. Its
tolerance also depends on the states' units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.solver.equations import Residual, Root, Vector, find_root
from jaxrl_mpc.xla.batching import select

_MOST_STRIDES = 200
_SHORT_STRIDE, _LEAST_STRIDE = 2.0**-6, 2.0**-30
# After a failed solve, each state's typical size is raised to this. Rounding can keep the tolerance
# out of reach for a state near zero.
_LEAST_SIZE = 1e-2


class _Path(NamedTuple):
    """The state of the continuation from a step of length zero to the whole step."""

    root: Vector
    response: Vector  # the diagonal of the inverse Jacobian at the root
    share: Float[Array, ""]  # the fraction of the step that the root solves
    stride: Float[Array, ""]  # the next increase of that fraction
    typical: Vector
    strides: Int[Array, ""]


def principal_root(residual: Residual, typical: Vector) -> Vector:
    """The root of `residual(z)` = z − G(z), or NaN, by continuation of z = share·G(z) from 0.

    The whole step is tried first. A root is rejected if an entry on the diagonal of the inverse
    Jacobian has changed its sign, which shows that the Jacobian became singular on the way.
    """

    def advance(path: _Path) -> _Path:
        share = jnp.minimum(path.share + path.stride, 1.0)

        def shortened(z: Vector) -> Vector:
            return (1 - share) * z + share * residual(z)

        root = find_root(shortened, Root.guessed(path.root), path.typical)
        found, response = jnp.isfinite(jnp.sum(root.point)), jnp.diagonal(root.inverse)
        # An entry may also change its sign harmlessly, by passing through zero.
        through_zero = (jnp.abs(response) < 1) & (jnp.abs(path.response) < 1)
        through_zero &= path.stride <= _SHORT_STRIDE
        on_path = found & jnp.all((response * path.response > 0) | through_zero)
        point = root.point - root.step(shortened(root.point))
        typical = jnp.where(found, path.typical, jnp.maximum(path.typical, _LEAST_SIZE))
        accepted = _Path(point, response, share, 2 * path.stride, typical, path.strides + 1)
        rejected = path._replace(stride=path.stride / 2, typical=typical, strides=path.strides + 1)
        return select(on_path, accepted, rejected)

    def goes_on(path: _Path) -> Bool[Array, ""]:
        return (path.share < 1) & (path.stride >= _LEAST_STRIDE) & (path.strides < _MOST_STRIDES)

    zeros, typical = jnp.zeros_like(typical), jnp.maximum(typical, jnp.finfo(float).tiny)
    defined = jnp.isfinite(jnp.sum(residual(zeros)))
    start = _Path(
        zeros, zeros + 1, jnp.zeros(()), defined * jnp.ones(()), typical, jnp.zeros((), int)
    )
    end = jax.lax.while_loop(goes_on, advance, start)
    return jnp.where(end.share == 1, end.root, jnp.nan)


class PrincipalRoot(optimistix.AbstractRootFinder):
    """`principal_root` as an Optimistix solver. `sign` turns Diffrax's residual into z − G(z)."""

    typical: Vector
    sign: float = eqx.field(static=True)
    rtol: float = eqx.field(static=True, default=0.0)
    atol: float = eqx.field(static=True, default=0.0)
    norm: Callable[..., Any] = eqx.field(static=True, default=optimistix.max_norm)

    def init(self, *_: Any, **__: Any) -> Bool[Array, ""]:
        return jnp.asarray(False)

    def step(self, fn: Any, y: Vector, args: Any, *_: Any, **__: Any) -> tuple[Vector, Array, None]:
        root = principal_root(lambda z: self.sign * fn(z, args)[0], self.typical)
        return root, jnp.asarray(True), None

    def terminate(
        self, fn: Any, y: Vector, args: Any, options: Any, state: Array, tags: Any
    ) -> tuple[Bool[Array, ""], Any]:
        return state, optimistix.RESULTS.successful

    def postprocess(self, fn: Any, y: Vector, aux: None, *_: Any, **__: Any) -> tuple[Any, ...]:
        return y, aux, {}

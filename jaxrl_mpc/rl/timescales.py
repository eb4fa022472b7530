"""Which part of θ moves on which timescale, by which optimizer, and within which bounds."""

import functools
from collections.abc import Iterable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrl_mpc.solver.closure import as_vector, from_vector
from jaxrl_mpc.xla.eager import traced

Optimizer = optax.GradientTransformation | optax.Schedule | ArrayLike
"""A number or a schedule stands for plain steps of that size."""
Timescale = Literal["fast", "slow"]
Flat = Float[Array, " parameters"]


def as_optimizer(given: Optimizer) -> optax.GradientTransformation:
    step: Any = given
    return given if isinstance(given, optax.GradientTransformation) else optax.sgd(step)


def check_optimizer(name: str, given: Any) -> None:
    """`name` says what it is for."""
    if isinstance(given, optax.GradientTransformation) or traced(given) or callable(given):
        return
    if not isinstance(given, int | float | np.number | np.ndarray | jax.Array):
        raise ValueError(f"the optimizer for {name} must be an Optax optimizer or schedule")
    if np.ndim(given) or not 0 <= float(given) < np.inf:
        raise ValueError(f"the step size for {name} must be one number from 0, not {given}")


def initial_state(name: str, given: Optimizer, values: PyTree[Array]) -> optax.OptState:
    """An optimizer that cannot step from a gradient alone is refused."""
    optimizer = as_optimizer(given)
    state = optimizer.init(values)
    try:
        jax.eval_shape(optimizer.update, values, state, values)
    except TypeError as error:
        raise ValueError(
            f"the optimizer for {name} needs more than a gradient, such as the value of a loss, "
            f"which learning does not have: use one like optax.adam ({error})"
        ) from error
    return state


def named_arrays(tree: PyTree) -> dict[str, Array]:
    """The floating-point arrays by their dotted paths."""
    return {
        _name(path): x for path, x in jax.tree.leaves_with_path(tree) if eqx.is_inexact_array(x)
    }


def _is_optimizer(node: Any) -> bool:
    return isinstance(node, optax.GradientTransformation)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _holder(name: str, marks: Iterable[str]) -> str | None:
    """The innermost of the marked parts that holds this array."""
    holders = (mark for mark in marks if not mark or f"{name}.".startswith(f"{mark}."))
    return max(holders, key=len, default=None)


class Timescales(eqx.Module):
    """Each field holds one entry for all of θ, or entries by the names of its parts.

    A flat vector has the entries of those arrays that move on either timescale.
    """

    fast: PyTree[Optimizer]
    slow: PyTree[Optimizer]
    lower: PyTree[ArrayLike]
    upper: PyTree[ArrayLike]

    @staticmethod
    def of(*fields: PyTree) -> "Timescales":
        """Numbers become arrays, so that other ones compile nothing."""

        def as_data(leaf: Any) -> Any:
            is_number = isinstance(leaf, int | float) and not isinstance(leaf, bool)
            return jnp.asarray(leaf, float) if is_number else leaf

        timescales = Timescales(*jax.tree.map(as_data, fields))
        for scale in ("fast", "slow"):
            for path, given in jax.tree.leaves_with_path(getattr(timescales, scale), _is_optimizer):
                check_optimizer(f"{scale} {_name(path)}".strip(), given)
        return timescales

    def init(self, theta: PyTree) -> dict[Timescale, dict[str, optax.OptState]]:
        if not self._moving(theta):
            raise ValueError("nothing would learn: fast or slow has to name a part of theta")
        states: Any = {"fast": {}, "slow": {}}
        for scale, scale_state in states.items():
            for mark, optimizer in self._marks(scale, theta).items():
                values = self._part(scale, mark, theta, theta)
                scale_state[mark] = initial_state(f"{scale} {mark}".strip(), optimizer, values)
        return states

    def check_bounds(self, theta: PyTree) -> None:
        arrays, lower, upper = named_arrays(theta), *self._bounds(theta)
        for name in self._moving(theta):
            if not np.all((lower[name] <= arrays[name]) & (arrays[name] <= upper[name])):
                raise ValueError(
                    f"theta {name} must start within its bounds, not at {arrays[name]}"
                )

    def flat(self, theta: PyTree, like_theta: PyTree) -> Flat:
        arrays = named_arrays(like_theta)
        return as_vector([arrays[name] for name in self._moving(theta)])

    def moves(self, scale: Timescale, theta: PyTree) -> Bool[np.ndarray, " parameters"]:
        marks, arrays = self._marks(scale, theta), named_arrays(theta)
        each = [
            [_holder(name, marks) is not None] * arrays[name].size for name in self._moving(theta)
        ]
        return np.concatenate(each)

    def box(self, theta: PyTree) -> tuple[Flat, Flat]:
        lower, upper = (
            [side[name] for name in self._moving(theta)] for side in self._bounds(theta)
        )
        return as_vector(lower), as_vector(upper)

    def step(
        self, scale: Timescale, gradient: Flat, theta: PyTree, states: dict[Timescale, Any]
    ) -> tuple[PyTree, Any]:
        """Optax applies the step against the `gradient`, and the bounds cut it short."""
        arrays, new, moving = named_arrays(theta), {}, self._moving(theta)
        parts = from_vector(gradient, [arrays[name] for name in moving])
        gradients = _replaced(theta, dict(zip(moving, parts, strict=True)))
        moved, (lower, upper) = {}, self._bounds(theta)
        for mark, optimizer in self._marks(scale, theta).items():
            part = functools.partial(self._part, scale, mark, theta)
            given = part(gradients), states[scale][mark], part(theta)
            updates, new[mark] = as_optimizer(optimizer).update(*given)
            for name, update in named_arrays(updates).items():
                moved[name] = jnp.clip(arrays[name] + update, lower[name], upper[name])
        return _replaced(theta, moved), states | {scale: new}

    def _marks(self, field: str, theta: PyTree) -> dict[Any, Any]:
        if not (names := list(named_arrays(theta))):
            raise ValueError("theta holds no floating-point numbers to learn: write 1 as 1.0")

        def is_entry(path: Any, node: Any) -> bool:
            is_array = _name(path) in names and isinstance(node, list | tuple)
            return is_array or _is_optimizer(node)

        found = jax.tree.leaves_with_path(getattr(self, field), is_entry, is_leaf_takes_path=True)
        marks = {_name(path): entry for path, entry in found}
        for mark in marks:
            if not any(_holder(name, [mark]) is not None for name in names):
                raise ValueError(f"{field} names {mark!r}, but the floats of theta are {names}")
        return marks

    def _moving(self, theta: PyTree) -> list[str]:
        marks = self._marks("fast", theta) | self._marks("slow", theta)
        return [name for name in named_arrays(theta) if _holder(name, marks) is not None]

    def _part(self, scale: Timescale, mark: str, theta: PyTree, like_theta: PyTree) -> PyTree:
        """With None for all that this mark's optimizer does not move."""
        marks = self._marks(scale, theta)

        def kept(path: Any, leaf: Any) -> Any:
            return (
                leaf if eqx.is_inexact_array(leaf) and _holder(_name(path), marks) == mark else None
            )

        return jax.tree.map_with_path(kept, like_theta)

    def _bounds(self, theta: PyTree) -> tuple[dict[str, Array], dict[str, Array]]:
        def side(field: str, default: float) -> dict[str, Array]:
            marks, found = self._marks(field, theta), {}
            for name, array in named_arrays(theta).items():
                bound = jnp.asarray(marks.get(_holder(name, marks), default), array.dtype)
                if bound.shape not in ((), array.shape):
                    raise ValueError(
                        f"{field} of {name} must be a number or of shape {array.shape}"
                    )
                found[name] = jnp.broadcast_to(bound, array.shape)
            return found

        return side("lower", -np.inf), side("upper", np.inf)


def _replaced(theta: PyTree, arrays: dict[str, Array]) -> PyTree:
    def leaf(path: Any, old: Any) -> Any:
        return arrays[_name(path)].astype(old.dtype) if _name(path) in arrays else old

    return jax.tree.map_with_path(leaf, theta)

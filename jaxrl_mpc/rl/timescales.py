"""The timescale, the optimizer and the bounds of each part of θ."""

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
"""An Optax optimizer. A number or a schedule means gradient descent with that step size."""
Timescale = Literal["fast", "slow"]
Flat = Float[Array, " parameters"]


def as_optimizer(given: Optimizer) -> optax.GradientTransformation:
    step: Any = given
    return given if isinstance(given, optax.GradientTransformation) else optax.sgd(step)


def check_optimizer(name: str, given: Any) -> None:
    """Raise a `ValueError` unless `given` is an `Optimizer`. The message refers to it by `name`."""
    if isinstance(given, optax.GradientTransformation) or traced(given) or callable(given):
        return
    if not isinstance(given, int | float | np.number | np.ndarray | jax.Array):
        raise ValueError(f"the optimizer for {name} must be an Optax optimizer or schedule")
    if np.ndim(given) or not 0 <= float(given) < np.inf:
        raise ValueError(f"the step size for {name} must be one number from 0, not {given}")


def initial_state(name: str, given: Optimizer, values: PyTree[Array]) -> optax.OptState:
    """Return the optimizer's initial state, or refuse one that needs more than a gradient."""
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
    """Return the floating-point arrays of a pytree by their dotted paths."""
    return {
        _name(path): x for path, x in jax.tree.leaves_with_path(tree) if eqx.is_inexact_array(x)
    }


def _is_optimizer(node: Any) -> bool:
    return isinstance(node, optax.GradientTransformation)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _longest_prefix(name: str, prefixes: Iterable[str]) -> str | None:
    """Return the path of the innermost part of θ that contains this array. "" is all of θ."""
    matches = (prefix for prefix in prefixes if not prefix or f"{name}.".startswith(f"{prefix}."))
    return max(matches, key=len, default=None)


class Timescales(eqx.Module):
    """The optimizers of the fast and the slow timescale, and the bounds on θ.

    Each field holds one entry for all of θ, or entries by the names of its parts. A flat vector
    concatenates the arrays of θ that are learned on either timescale.
    """

    fast: PyTree[Optimizer]
    slow: PyTree[Optimizer]
    lower: PyTree[ArrayLike]
    upper: PyTree[ArrayLike]

    @staticmethod
    def of(*fields: PyTree) -> "Timescales":
        """Check the optimizers. Numbers become arrays, so new values cause no recompilation."""

        def as_data(leaf: Any) -> Any:
            is_number = isinstance(leaf, int | float) and not isinstance(leaf, bool)
            return jnp.asarray(leaf, float) if is_number else leaf

        timescales = Timescales(*jax.tree.map(as_data, fields))
        for scale in ("fast", "slow"):
            for path, given in jax.tree.leaves_with_path(getattr(timescales, scale), _is_optimizer):
                check_optimizer(f"{scale} {_name(path)}".strip(), given)
        return timescales

    def init(self, theta: PyTree) -> dict[Timescale, dict[str, optax.OptState]]:
        """Return the initial state of every optimizer."""
        if not self._learned(theta):
            raise ValueError("nothing would learn: fast or slow has to name a part of theta")
        states: Any = {"fast": {}, "slow": {}}
        for scale, scale_state in states.items():
            for prefix, optimizer in self._entries(scale, theta).items():
                values = self._part(scale, prefix, theta, theta)
                scale_state[prefix] = initial_state(f"{scale} {prefix}".strip(), optimizer, values)
        return states

    def check_bounds(self, theta: PyTree) -> None:
        arrays, lower, upper = named_arrays(theta), *self._bounds(theta)
        for name in self._learned(theta):
            if not np.all((lower[name] <= arrays[name]) & (arrays[name] <= upper[name])):
                raise ValueError(
                    f"theta {name} must start within its bounds, not at {arrays[name]}"
                )

    def flat(self, theta: PyTree, like_theta: PyTree) -> Flat:
        """Flatten the learned parts of a pytree that is shaped like θ."""
        arrays = named_arrays(like_theta)
        return as_vector([arrays[name] for name in self._learned(theta)])

    def moves(self, scale: Timescale, theta: PyTree) -> Bool[np.ndarray, " parameters"]:
        """Return which entries of a flat vector are updated on this timescale."""
        entries, arrays = self._entries(scale, theta), named_arrays(theta)
        masks = [
            [_longest_prefix(name, entries) is not None] * arrays[name].size
            for name in self._learned(theta)
        ]
        return np.concatenate(masks)

    def box(self, theta: PyTree) -> tuple[Flat, Flat]:
        """Return the lower and upper bounds as flat vectors."""
        lower, upper = (
            [side[name] for name in self._learned(theta)] for side in self._bounds(theta)
        )
        return as_vector(lower), as_vector(upper)

    def step(
        self, scale: Timescale, gradient: Flat, theta: PyTree, states: dict[Timescale, Any]
    ) -> tuple[PyTree, Any]:
        """Apply one timescale's optimizers to `gradient`, and clip the new θ to its bounds."""
        arrays, new_states, learned = named_arrays(theta), {}, self._learned(theta)
        parts = from_vector(gradient, [arrays[name] for name in learned])
        gradients = _replaced(theta, dict(zip(learned, parts, strict=True)))
        moved, (lower, upper) = {}, self._bounds(theta)
        for prefix, optimizer in self._entries(scale, theta).items():
            part = functools.partial(self._part, scale, prefix, theta)
            arguments = part(gradients), states[scale][prefix], part(theta)
            updates, new_states[prefix] = as_optimizer(optimizer).update(*arguments)
            for name, update in named_arrays(updates).items():
                moved[name] = jnp.clip(arrays[name] + update, lower[name], upper[name])
        return _replaced(theta, moved), states | {scale: new_states}

    def _entries(self, field: str, theta: PyTree) -> dict[Any, Any]:
        """Return the entries of one field, by the dotted path of the part that each is for."""
        if not (names := list(named_arrays(theta))):
            raise ValueError("theta holds no floating-point numbers to learn: write 1 as 1.0")

        def is_entry(path: Any, node: Any) -> bool:
            is_array = _name(path) in names and isinstance(node, list | tuple)
            return is_array or _is_optimizer(node)

        found = jax.tree.leaves_with_path(getattr(self, field), is_entry, is_leaf_takes_path=True)
        entries = {_name(path): entry for path, entry in found}
        for prefix in entries:
            if not any(_longest_prefix(name, [prefix]) is not None for name in names):
                raise ValueError(f"{field} names {prefix!r}, but the floats of theta are {names}")
        return entries

    def _learned(self, theta: PyTree) -> list[str]:
        """Return the names of the arrays that are learned on either timescale."""
        entries = self._entries("fast", theta) | self._entries("slow", theta)
        return [name for name in named_arrays(theta) if _longest_prefix(name, entries) is not None]

    def _part(self, scale: Timescale, prefix: str, theta: PyTree, like_theta: PyTree) -> PyTree:
        """Keep the arrays that the optimizer for `prefix` updates, and set the others to None."""
        entries = self._entries(scale, theta)

        def kept(path: Any, leaf: Any) -> Any:
            belongs = _longest_prefix(_name(path), entries) == prefix
            return leaf if belongs and eqx.is_inexact_array(leaf) else None

        return jax.tree.map_with_path(kept, like_theta)

    def _bounds(self, theta: PyTree) -> tuple[dict[str, Array], dict[str, Array]]:
        def side(field: str, default: float) -> dict[str, Array]:
            entries, found = self._entries(field, theta), {}
            for name, array in named_arrays(theta).items():
                bound = jnp.asarray(
                    entries.get(_longest_prefix(name, entries), default), array.dtype
                )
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

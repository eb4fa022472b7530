"""Off-policy Q-learning from recorded transitions, with no simulator."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.loop import LoopState, observe, start_loop, update_target
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.learner import Evidence, Learner, LearnerState, checked_evidence
from jaxrl_mpc.learning.online import compiled_learner
from jaxrl_mpc.learning.presets import Optimizers, make_learner, start_learner
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.temporal_difference import Transition
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.solver import select

PASSES = 12


class Recording(Protocol):
    """One row per sample; a row's outputs are from just before its inputs apply. NaN is missing."""

    @property
    def time(self) -> Float[np.ndarray, " rows"]: ...
    @property
    def inputs(self) -> Float[np.ndarray, "rows inputs"]: ...
    @property
    def disturbances(self) -> Float[np.ndarray, "rows disturbances"]: ...
    @property
    def outputs(self) -> Float[np.ndarray, "rows outputs"]: ...


class _Rows(NamedTuple):
    action: Float[np.ndarray, "steps inputs"]
    disturbance: Float[np.ndarray, "steps disturbances"]
    measured: Float[np.ndarray, "steps outputs"]
    next_disturbance: Float[np.ndarray, "steps disturbances"]
    real: Bool[np.ndarray, " steps"]


@dataclass(frozen=True)
class Learned:
    """`td_spreads` holds the TD error's standard deviation in each pass over the logs."""

    policy: Policy
    td_spreads: list[float]


def _stretches(case: Case, log: Recording) -> Iterator[_Rows]:
    """The runs of rows whose inputs and disturbances are all known."""
    if not np.allclose(np.diff(log.time), case.sample_time, rtol=1e-3):
        raise ValueError(f"the log's rows are not {case.sample_time:g} s apart: resample it first")
    known = np.flatnonzero(np.isfinite(np.hstack([log.inputs, log.disturbances])).all(axis=1))
    for rows in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if len(rows) > 1:
            now, then = rows[:-1], rows[1:]
            d = log.disturbances
            yield _Rows(
                log.inputs[now], d[now], log.outputs[then], d[then], np.ones(len(now), bool)
            )


@functools.lru_cache(maxsize=16)
def _compiled(learner: Learner) -> tuple[Callable[..., Any], Callable[..., Any]]:
    case = learner.case

    def begin(state: LearnerState, u: Array, d: Array) -> tuple[LoopState, Any]:
        # No plan is needed: the actions are on record.
        loop = start_loop(case, state.policy, u, d)._replace(plan_ok=jnp.asarray(True))
        return learner.start_trace(state, loop, d)

    def replay(policy: Policy, carry: tuple[LoopState, Any], rows: _Rows) -> tuple[Any, Evidence]:
        def step(carry: tuple[LoopState, Any], row: Any) -> tuple[Any, Evidence]:
            (before, trace), d = carry, row.disturbance
            if learner.retargets:
                before = update_target(case, policy, before, d)
            after, correction = observe(case, policy, before, row.action, d, row.measured)
            transition = Transition(
                before, d, row.measured, after, correction, row.next_disturbance
            )
            after, trace, found = learner.weigh(policy, trace, transition)
            found = checked_evidence(found.td_error, found.valid & row.real, found.details)
            return select(row.real, (after, trace), carry), found

        return jax.lax.scan(step, carry, rows)

    return eqx.filter_jit(begin), eqx.filter_jit(replay)


def _pass(
    learner: Learner, state: LearnerState, stretches: Sequence[_Rows], update: bool
) -> tuple[LearnerState, Float[np.ndarray, " transitions"]]:
    (begin, replay), block, td_errors = _compiled(learner), learner.block, []
    for rows in stretches:
        carry = begin(state, rows.action[0], rows.disturbance[0])
        for first in range(0, len(rows.real), block):
            index = first + np.arange(block)
            chunk = jax.tree.map(lambda x, i=index: x[np.minimum(i, len(x) - 1)], rows)
            carry, evidence = replay(
                state.policy, carry, chunk._replace(real=index < len(rows.real))
            )
            if update:
                state = compiled_learner(learner).fast_update(state, evidence)
            td_errors.append(np.asarray(evidence.td_error)[np.asarray(evidence.valid)])
    if not sum(map(len, td_errors)):
        raise ValueError(
            "the logs hold no usable transition: two rows in a row need every input and "
            "disturbance, and the outputs that profit and limits depend on"
        )
    return state, np.concatenate(td_errors)


def learn(
    case: Case,
    logs: Sequence[Recording],
    settings: TrainingSettings | None = None,
    *,
    optimizers: Optimizers | None = None,
    policy: Policy | None = None,
    on_episode: Callable[[float], None] | None = None,
) -> Learned:
    """Learn from logs at the case's sample time, in `settings.episodes` passes over them all.

    `on_episode` receives each pass's TD spread.
    """
    settings = settings or TrainingSettings()
    passes = settings.episodes if "episodes" in settings.model_fields_set else PASSES
    learner = make_learner(case, settings, optimizers)
    state = jax.tree.map(np.asarray, start_learner(learner, settings, policy=policy))
    stretches = [rows for log in logs for rows in _stretches(case, log)]
    spreads = []
    for _ in range(passes):
        state, errors = _pass(learner, state, stretches, update=True)
        # Each pass counts as a first episode, whose evidence fades fast: seeing the same data
        # again is no reason to be surer.
        state = compiled_learner(learner).slow_update(state)._replace(episode=np.zeros((), int))
        spreads.append(float(errors.std()))
        if on_episode is not None:
            on_episode(spreads[-1])
    return Learned(jax.device_get(state.policy), spreads)


def td_errors(
    case: Case, log: Recording, policy: Policy | None = None
) -> Float[np.ndarray, " transitions"]:
    """The default preset's TD errors along a log, for a fixed policy: by default the untrained."""
    settings = TrainingSettings()
    learner = make_learner(case, settings)
    state = jax.tree.map(np.asarray, start_learner(learner, settings, policy=policy))
    return _pass(learner, state, list(_stretches(case, log)), update=False)[1]

"""Distributes learners and their episodes over devices and hosts.

An episode has two *stages*, each a compiled program: `run_samples` and `take_slow_step`.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.learning.episode import (
    EpisodeInputs,
    EpisodeSums,
    Outcome,
    run_samples,
    take_slow_step,
)
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.process.analysis.digest import case_digest
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.solver import select
from jaxrl_mpc.xla.devices import devices as default_devices
from jaxrl_mpc.xla.devices import in_other_threads, platform
from jaxrl_mpc.xla.eager import dispatches_inline
from jaxrl_mpc.xla.kernels import Kernels, portable, using
from jaxrl_mpc.xla.programs import CompiledProgram

Stage = Callable[..., Outcome]

_AXIS = "devices"


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps like `jax.vmap`, but in a loop. On a CPU, no solve then waits for a slower one."""
    return lambda *batched: jax.lax.map(lambda one: function(*one), batched)


def episode_program(
    case: Case, algorithm: Algorithm, stage: Stage, vectorize: bool, device_axis: str | None = None
) -> Stage:
    """Returns a function that runs one stage for each of a stack of learners.

    The learners that are not `active` stay as they are.
    """
    batch = jax.vmap if vectorize else one_by_one

    def program(
        learners: Learner,
        active: Array,
        episode_inputs: EpisodeInputs,
        learning: Array,
        steps: Array,
    ) -> Outcome:
        def one(
            learner: Learner, active: Bool[Array, ""], episode_inputs: EpisodeInputs
        ) -> Outcome:
            def run() -> Outcome:
                return stage(
                    case, algorithm, learner, episode_inputs, learning, steps, batch, device_axis
                )

            idle = learner, EpisodeSums.zero(case), episode_inputs.start
            learner, sums, ending = (
                select(active, run(), idle)
                if vectorize
                else jax.lax.cond(active, run, lambda: idle)
            )
            if device_axis is not None:
                ending = jax.lax.all_gather(ending, device_axis, tiled=True)
            return learner, sums, ending

        with using(_kernels(algorithm)):
            return batch(one)(learners, active, episode_inputs)

    return program


def _kernels(algorithm: Algorithm) -> Kernels:
    """Returns the kernels of the solver's options. Plant, estimator and rule use them too."""
    return algorithm.agent.options.kernels if algorithm.agent.options else "auto"


def algorithm_identity(case: Case, algorithm: Algorithm) -> Any:
    """Returns all that an episode's code depends on, as the key of its stored program."""
    return algorithm.rule, vars(algorithm.agent) | {"model": case_digest(case)}


@functools.lru_cache(maxsize=32)
def _compiled(
    case: Case,
    algorithm: Algorithm,
    stage: Stage,
    vectorize: bool,
    mesh: Mesh,
    split_episodes: bool,
) -> CompiledProgram:
    shared = split_episodes and mesh.size > 1
    program = episode_program(case, algorithm, stage, vectorize, _AXIS if shared else None)
    # A single host can read each device's results directly, and must not gather them: XLA would
    # abort the process if an idle CPU device waited in a gather for as long as a large episode.
    gather = not split_episodes and jax.process_count() > 1

    def on_device(*arguments: Any) -> list[Array]:
        results = jax.tree.leaves(program(*arguments))
        return jax.lax.all_gather(results, _AXIS, tiled=True) if gather else results

    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=_specs(split_episodes),
        out_specs=PartitionSpec() if split_episodes or gather else PartitionSpec(_AXIS),
        check_vma=False,
    )

    name = "the slow step" if stage is take_slow_step else "the episode"

    def identity() -> Any:
        return name, algorithm_identity(case, algorithm), vectorize, mesh.size, split_episodes

    whole = sharded if mesh.size > 1 else on_device
    return CompiledProgram(
        whole, identity, name=name, little_work=stage is take_slow_step, large=True
    )


def _specs(split_episodes: bool) -> tuple[PartitionSpec, ...]:
    whole = PartitionSpec()
    if split_episodes:
        return whole, whole, PartitionSpec(None, _AXIS), whole, whole
    return (PartitionSpec(_AXIS),) * 3 + (whole, whole)


def run_parallel(
    case: Case,
    algorithm: Algorithm,
    learners: Learner,
    active: Bool[np.ndarray, " learners"],
    episode_inputs: EpisodeInputs,
    *,
    learning: bool,
    steps: int,
    batching: str,
    only_compile: bool = False,
) -> Outcome:
    """Runs an episode of each learner. Arguments and results are NumPy arrays on every host.

    Each learner's parallel episodes are split among the devices if they divide evenly. Otherwise
    the learners are split. With `only_compile`, nothing runs and the outcome is zeros.
    """
    with using(_kernels(algorithm)):
        vectorize = batching == "vmap" or (batching == "auto" and portable())
    (count, parallel), devices = episode_inputs.scenario.shape[:2], default_devices()
    threaded = platform() == "cpu" and jax.process_count() == 1 and not vectorize
    if len(devices) > 1:  # Threads help only if each call runs in its own thread.
        threaded &= parallel % len(devices) != 0 and dispatches_inline()
    used = devices[:1] if threaded else devices

    def episode(
        learners: Learner, active: np.ndarray, episode_inputs: EpisodeInputs, prepare: bool
    ) -> Outcome:
        def run(stage: Stage, learners: Learner, episode_inputs: EpisodeInputs) -> Outcome:
            compiled = functools.partial(_compiled, case, algorithm, stage, vectorize)
            shared = np.array(learning), np.array(steps)
            return _on_devices(
                case, compiled, used, prepare, learners, active, episode_inputs, *shared
            )

        learners, sums, endings = run(run_samples, learners, episode_inputs)
        if learning or prepare:
            learners, _, endings = run(
                take_slow_step, learners, episode_inputs._replace(start=endings)
            )
        return learners, sums, endings

    def run_member(index: int, prepare: bool = only_compile) -> Outcome:
        member = jax.tree.map(
            lambda leaf: leaf[index : index + 1], (learners, active, episode_inputs)
        )
        return episode(member[0], member[1], member[2], prepare)

    if not threaded:
        episode(learners, active, episode_inputs, True)  # Both stages compile side by side.
        return episode(learners, active, episode_inputs, only_compile)
    # The program for one learner serves all of them, and XLA need not partition it. It is traced
    # here first, because other threads do not have this thread's JAX settings.
    run_member(0, prepare=True)
    with ThreadPoolExecutor(len(devices)) as threads:
        outcomes = list(
            (threads.map if len(devices) > 1 else map)(in_other_threads(run_member), range(count))
        )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *outcomes)


def _on_devices(
    case: Case,
    compiled: Callable[[Mesh, bool], CompiledProgram],
    devices: list[Any],
    only_compile: bool,
    learners: Learner,
    active: Bool[np.ndarray, " learners"],
    episode_inputs: EpisodeInputs,
    *shared: np.ndarray,
) -> Outcome:
    count, parallel = episode_inputs.scenario.shape[:2]
    split_episodes = parallel % len(devices) == 0
    if not split_episodes and jax.process_count() == 1:
        devices = devices[:count]
    mesh = Mesh(np.array(devices), (_AXIS,))

    # Spread the active learners evenly over the devices, and pad with idle ones.
    order = np.arange(count)
    if not split_episodes:
        order = np.argsort(~active, kind="stable")
        order = np.append(order, np.full(-count % mesh.size, -1))
        order = order.reshape(-1, mesh.size).T.ravel()
    ordered = jax.tree.map(lambda x: x[order], (learners, episode_inputs))
    arguments = ordered[0], active[order] & (order >= 0), ordered[1], *shared
    if mesh.size > 1:
        arguments = [
            jax.tree.map(functools.partial(_place, NamedSharding(mesh, spec)), argument)
            for argument, spec in zip(arguments, _specs(split_episodes), strict=True)
        ]
    program = compiled(mesh, split_episodes)
    results = (program.prepare if only_compile else program)(*arguments)
    inverse_order = np.argsort(order)[-count:]
    structure = jax.tree.structure(
        (learners, jax.eval_shape(lambda: EpisodeSums.zero(case)), episode_inputs.start)
    )
    return structure.unflatten([np.asarray(leaf)[inverse_order] for leaf in results])


def _place(sharding: NamedSharding, value: np.ndarray) -> Array:
    return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

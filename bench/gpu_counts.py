"""The programs whose launches on an H100 are counted."""

import importlib.util
import shutil

import jax
import jax.numpy as jnp
import numpy as np
from gpu_plan import compile_for_h100, plan
from layer_problems import PROBLEMS, plan_for

from jaxrl_mpc import (
    SolverOptions,
    TrainingSettings,
    initial_policy,
    load_case,
    solve_enmpc,
    solve_rto,
)
from jaxrl_mpc.learning.episode import EpisodeInputs, run_samples, take_slow_step
from jaxrl_mpc.learning.parallel import episode_program
from jaxrl_mpc.learning.training import Trainer

BATCH, EPISODES, STEPS = 1024, 256, 30
HEADER = "Program", "Launches", "Waits of the host", "kB for each member", "Library calls"


def obstacle():
    """The reason why nothing can be compiled for an H100 here, or None."""
    if jax.__version_info__ < (0, 12):
        return f"JAX {jax.__version__} is older than 0.12"
    if not importlib.util.find_spec("jax_plugins"):
        return "JAX's CUDA plugin is not installed"
    return None if shutil.which("ptxas") else "ptxas is not on the PATH"


def _row(label, compiled, members, counted=lambda whole: whole):
    launches, waits, calls, _ = counted(plan(compiled.as_text()))
    memory = compiled.memory_analysis().temp_size_in_bytes / members / 1e3
    return label, launches, waits, f"{memory:.0f}", ", ".join(sorted(calls)) or "none"


def _batch_of(example, size=BATCH):
    return jax.tree.map(lambda like: np.zeros((size, *like.shape), like.dtype), example)


def warm_enmpc(name, newton_steps=None):
    case, options = load_case(name), SolverOptions(newton_steps=newton_steps)
    policy, d = initial_policy(case, horizon=10), jnp.asarray(case.start_disturbances, float)
    target = jax.eval_shape(lambda: solve_rto(case, policy, d)[0])

    def solve(target, d, warm):
        given = case, policy, target.state, target.inputs, d, target
        found = solve_enmpc(*given, warm_start=warm, options=options)
        return found.inputs[0], found.warm_start

    given = _batch_of((target, d, jax.eval_shape(solve, target, d, None)[1]))
    label = "a real-time iteration of it" if newton_steps else "one Newton step of a warm ENMPC"
    return _row(label, compile_for_h100(jax.vmap(solve), *given), BATCH)


def real_time_iteration(name):
    return warm_enmpc(name, newton_steps=1)


def gradient(_):
    problem = PROBLEMS["linear"](np.random.default_rng(0))

    def first_input(weights, x, warm):
        found = plan_for(problem, x, weights, warm)
        return found.inputs[0].sum(), found.warm_start

    given = problem.state_weights, problem.starts[0]
    given = _batch_of((*given, jax.eval_shape(first_input, *given, None)[1]))
    compiled = compile_for_h100(jax.vmap(jax.grad(first_input, has_aux=True)), *given)
    return _row("the linear `solve_ocp` with a gradient", compiled, BATCH)


def _stage(name, stage):
    case = load_case(name)
    trainer = Trainer(case, TrainingSettings(parallel_episodes=EPISODES, steps=STEPS))
    start, scenarios = trainer.start(), np.ones((1, EPISODES, STEPS + 1, len(case.disturbances)))
    seeds = np.ones((1, EPISODES, 2), np.uint32)
    episode_inputs = EpisodeInputs(scenarios, seeds, start.endings, None, trainer._numbers)
    program = episode_program(case, trainer._code, stage, True)
    given = start.learners, np.ones(1, bool), episode_inputs
    return compile_for_h100(lambda *given: program(*given, True, STEPS), *given)


def _one_sample(episode):
    """The body of the loop over samples, with every branch that the sample itself can take."""

    def longest_loop(outer):
        loops = (part for label, part in outer.parts if label.endswith("times"))
        return max(loops, key=lambda part: part.launches)

    sample = longest_loop(longest_loop(episode))
    sides = [part for label, part in sample.parts if label == "one side"]
    return sample._replace(
        launches=sample.launches + sum(side.launches for side in sides),
        waits=sample.waits + sum(side.waits for side in sides),
    )


def training_sample(name):
    return _row(
        "a sample of the default training", _stage(name, run_samples), EPISODES, _one_sample
    )


def slow_step(name):
    return _row("its slow step", _stage(name, take_slow_step), EPISODES)


PROGRAMS = warm_enmpc, real_time_iteration, training_sample, slow_step, gradient

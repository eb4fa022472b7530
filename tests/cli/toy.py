"""The real command line round a toy episode, which compiles in a moment.

Folders, checkpoints, signals, devices and hosts are all real. As a script, it is `jaxrl-mpc`;
with TOY_PAUSE_AFTER=K, it holds still after episode K until TOY_GO_ON names an existing file.
"""

import os
import time
from pathlib import Path


def toy_samples(case, algorithm, learner, episode_inputs, learning, steps, batch, device_axis=None):
    """Every result depends on the state, the scenarios and the noise of all parallel episodes."""
    import jax
    import jax.numpy as jnp

    from jaxrl_mpc.learning.episode import EpisodeSums

    keys = jax.random.wrap_key_data(episode_inputs.seed, impl="threefry2x32")
    draws = jax.vmap(jax.random.normal)(keys) + episode_inputs.scenario[:, 0, 0]
    draws += episode_inputs.start.valid * episode_inputs.start.plant[:, 0] / 2
    ending = episode_inputs.start._replace(
        plant=jnp.broadcast_to(draws[:, None], episode_inputs.start.plant.shape),
        valid=jnp.isfinite(draws),
    )
    if device_axis is not None:
        draws = jax.lax.all_gather(draws, device_axis, tiled=True)
    drawn, theta = jnp.sum(draws), learner.policy.parameters
    bias = 0.9 * theta.value_bias + drawn + jnp.sum(theta.target_weight)
    zero = EpisodeSums.zero(case)
    sums = zero._replace(
        steps=steps,
        valid_steps=steps,
        profit=bias,
        reward=jnp.full_like(zero.reward, bias / zero.reward.size),
        td_steps=steps,
        td_error=drawn,
        squared_td_error=drawn**2,
        counts=zero.counts._replace(solves=steps),
    )
    learner = learner.with_parameters(value_bias=jnp.where(learning, bias, theta.value_bias))
    return learner, sums, ending


def toy_slow_step(case, algorithm, learner, episode_inputs, *_):
    from jaxrl_mpc.learning.episode import EpisodeSums

    return (
        learner._replace(episode=learner.episode + 1),
        EpisodeSums.zero(case),
        episode_inputs.start,
    )


def toy_comparison(case, policies, scenario, *, seeds, estimator):
    """A policy's profit is its value bias."""
    import numpy as np

    from jaxrl_mpc.control.loop import SolveCounts
    from jaxrl_mpc.evaluation.comparison import Comparison
    from jaxrl_mpc.evaluation.rollout import summarize
    from jaxrl_mpc.evaluation.running import Trajectory

    def evaluation(profit):
        u, y = (np.ones((len(scenario), len(signals))) for signals in (case.inputs, case.outputs))
        zeros, limits = np.zeros(len(scenario)), np.zeros((len(scenario), len(case.soft_limits)))
        trajectory = Trajectory(
            scenario, u, y, y, u, y, zeros + profit, zeros, zeros, limits, zeros
        )
        return summarize(case, trajectory, SolveCounts(1, 0, 0, 0))

    found = {
        name: [evaluation(float(policy.parameters.value_bias)) for policy in given]
        for name, given in policies.items()
    }
    low, high = ([evaluation(profit)] * len(seeds) for profit in (-100, 100))
    return Comparison(tuple(seeds), {"nominal": low, **found, "oracle": high})


def install(setattr):
    from jaxrl_mpc.cli import comparison, run_steps
    from jaxrl_mpc.learning import parallel

    setattr(parallel, "run_samples", toy_samples)
    setattr(parallel, "take_slow_step", toy_slow_step)
    setattr(run_steps, "prepare_comparison", lambda *_: None)
    setattr(comparison, "compare", toy_comparison)
    setattr(comparison, "comparison_report", lambda *_: "a page")


def pause_after(episode, go_on):
    from jaxrl_mpc.learning.training import Trainer

    advance = Trainer.advance

    def paused(trainer, state):
        if state.learners.episode.max() == episode:
            print("paused", flush=True)
            while not Path(go_on).is_file():
                time.sleep(0.05)
        return advance(trainer, state)

    Trainer.advance = paused


if __name__ == "__main__":
    from jaxrl_mpc.cli import main, runtime

    runtime.prepare()
    install(setattr)
    if "TOY_PAUSE_AFTER" in os.environ:
        pause_after(int(os.environ["TOY_PAUSE_AFTER"]), os.environ.get("TOY_GO_ON", ""))
    main()

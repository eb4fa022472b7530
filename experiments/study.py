"""What the experiments share: options, trainings kept on disk, and Markdown tables.

Trainings are kept in experiments/results, so that scripts reuse each other's. Delete that folder
to train afresh.
"""

import argparse
import dataclasses
import hashlib
import json
import os
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update(
    "jax_num_cpu_devices",
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
)

from jaxrl_mpc import TrainingSettings, compare, load_case, load_policy, save_policy  # noqa: E402
from jaxrl_mpc.learning.training import Trainer  # noqa: E402

RESULTS = Path(os.environ.get("JAXRL_MPC_RESULTS", Path(__file__).parent / "results"))
CASES = ("gas-lift", "gas-lift-rig", "williams-otto", "williams-otto-constrained")
# The learner was tuned on seeds below this one.
FIRST_SEED = 100


def options(description, *, cases=CASES, seeds=8, episodes=200):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", nargs="+", default=cases)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--episodes", type=int, default=episodes)
    parser.add_argument("--steps", type=int, default=1200)
    return parser.parse_args()


@dataclasses.dataclass
class Trained:
    case: object
    seeds: range
    policies: list
    history: list

    def series(self, key):
        """For each seed, a figure or a named parameter by episode."""
        return [
            np.array(
                [(row | row["parameters"])[key] for row in self.history if row["seed"] == seed]
            )
            for seed in self.seeds
        ]

    def last(self, key, episodes=1):
        return [values[-episodes:].mean() for values in self.series(key)]

    def evaluated(self):
        """The learned controller's figures, seed by seed."""
        rows = compare(self.case, {"learned": self.policies}, seeds=self.seeds).summary()
        return {
            key: [row[key] for row in rows["learned"]["seeds"]]
            for key in rows["learned"]["seeds"][0]
        }


def trained(name, arguments, controller="rto-rlmpc", **changes):
    sizes = {"seeds": arguments.seeds, "episodes": arguments.episodes, "steps": arguments.steps}
    if changes.get("preset") == "paper":
        changes = {"early_stopping": False} | changes  # as in the paper's own run
    case, settings = load_case(name), TrainingSettings(seed=FIRST_SEED, **sizes | changes)
    key = hashlib.sha256(f"{name} {controller} {settings.model_dump_json()}".encode()).hexdigest()
    folder, seeds = RESULTS / key[:16], settings.seed_values
    if not (folder / "history.json").exists():
        trainer, history = Trainer(case, settings, [controller]), []
        state = trainer.start()
        while not trainer.finished(state):
            state, records = trainer.advance(state)
            history += map(dataclasses.asdict, records)
        folder.mkdir(parents=True, exist_ok=True)
        for seed, policy in zip(seeds, trainer.policies(state)[controller], strict=True):
            save_policy(folder / f"{seed}.json", case, policy)
        (folder / "history.json").write_text(json.dumps(history))
    policies = [load_policy(folder / f"{seed}.json", case) for seed in seeds]
    return Trained(case, seeds, policies, json.loads((folder / "history.json").read_text()))


def spread(values, digits=2):
    """The median, and the range over seeds."""
    low, middle, high = (f"{v:.{digits}f}" for v in np.quantile(values, [0, 0.5, 1]))
    return middle if low == high else f"{middle} ({low} to {high})"


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)

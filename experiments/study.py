"""What the experiments share: options, trainings kept on disk, and Markdown tables.

Trainings are kept in experiments/results, so that scripts reuse each other's. Delete that folder
to train afresh.
"""

import argparse
import dataclasses
import functools
import hashlib
import json
import re
from pathlib import Path

import jax
import numpy as np

from jaxrl_mpc import (
    TrainingSettings,
    compare,
    load_case,
    load_policy,
    save_policy,
)
from jaxrl_mpc.learning.training import Trainer
from jaxrl_mpc.process.analysis.scales import limit_noise

jax.config.update("jax_enable_x64", True)

RESULTS = Path(__file__).parent / "results"
CASES = ("gas-lift", "gas-lift-rig", "williams-otto", "williams-otto-constrained")
# The learner was tuned on seeds below this one.
FIRST_SEED = 100

_case = functools.cache(load_case)  # Each object compiles its own programs.


def options(description, *, cases=CASES, seeds=8, episodes=200, **more):
    """`more` are further flags, with their defaults."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in more.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    parser.add_argument("--cases", nargs="+", default=cases)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--episodes", type=int, default=episodes)
    parser.add_argument("--steps", type=int, help="by default from the model")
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


def _trained_seed(case, controller, settings, rule):
    key = hashlib.sha256(f"{case.name} {controller} {settings.model_dump_json()}".encode())
    key.update(re.sub(r" at 0x\w+", "", repr(rule)).encode())
    folder = RESULTS / key.hexdigest()[:16]
    if not (folder / "history.json").exists():
        trainer = Trainer(case, settings, [controller], rule=rule)
        state, history = trainer.start(), []
        # An exact sensor has no noise to measure a violation by.
        noise = np.where(limit_noise(case.oracle) > 0, limit_noise(case.oracle), np.inf)
        while not trainer.finished(state):
            state, (record,) = trainer.advance(state)
            first, later = np.max(state.progress.violations[0] / noise[None], axis=1, initial=0.0)
            violations = {
                "first_violation": float(first),
                "later_violation": float(later),
                "began_outside": bool(state.progress.began_outside.any()),
            }
            history.append(dataclasses.asdict(record) | violations)
        folder.mkdir(parents=True, exist_ok=True)
        save_policy(folder / "policy.json", case, trainer.policies(state)[controller][0])
        (folder / "history.json").write_text(json.dumps(history))
    history = json.loads((folder / "history.json").read_text())
    return load_policy(folder / "policy.json", case), history


def trained(name, arguments, controller="rto-rlmpc", own_rule=None, **changes):
    """Seed by seed, so that all experiments on a case share one compiled program."""
    case, seeds = _case(name), range(FIRST_SEED, FIRST_SEED + arguments.seeds)
    settings = {"episodes": arguments.episodes} | changes
    settings |= {"steps": arguments.steps} if arguments.steps else {}
    if changes.get("preset") == "paper":
        settings["early_stopping"] = False  # as in the paper's own run
    runs = [
        _trained_seed(case, controller, TrainingSettings(seed=s, **settings), own_rule)
        for s in seeds
    ]
    return Trained(case, seeds, [run[0] for run in runs], [row for run in runs for row in run[1]])


def spread(values, digits=2):
    """The median, and the range over seeds."""
    if None in values:
        return "none"
    low, middle, high = (f"{v:z.{digits}f}" for v in np.quantile(values, [0, 0.5, 1]))
    return middle if low == high else f"{middle} ({low} to {high})"


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)

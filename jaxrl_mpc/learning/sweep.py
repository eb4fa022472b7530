"""Sweeps: training all combinations of some settings, for all seeds, as one batch."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pydantic

from jaxrl_mpc.learning.plant import checked_values
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.rules.optimizers import full_name
from jaxrl_mpc.learning.rules.q_learning import QLearning
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.training import Trainer, TrainingState, Variant
from jaxrl_mpc.process.case import Case

Sweep = Mapping[str, Sequence[float]]

NAMES = "exploration, discount, fast, slow, step_sizes.NAME, back_off.NAME or plant.NAME"
_MOST_LEARNERS = 10_000


class SweepTrainer(Trainer):
    """A trainer with one controller for each combination, which is named by its values."""

    def __init__(self, case: Case, settings: TrainingSettings, sweep: Sweep) -> None:
        if (count := settings.seeds * int(np.prod([*map(len, sweep.values())]))) > _MOST_LEARNERS:
            raise ValueError(
                f"the sweep has {count:,} trainings, and the limit is {_MOST_LEARNERS:,}"
            )
        super().__init__(case, settings)
        rows = [
            dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())
        ]
        self.combinations = {" ".join(f"{n}={v:.12g}" for n, v in row.items()): row for row in rows}
        self._set_variants({name: self._variant(row) for name, row in self.combinations.items()})

    def _variant(self, values: Mapping[str, float]) -> Variant:
        stated, plant, timescales = self.settings.model_dump(exclude_unset=True), {}, {}
        for name, value in values.items():
            table, dot, entry = name.partition(".")
            if name in ("exploration", "discount"):
                stated[name] = value
            elif name in ("fast", "slow"):
                timescales[name] = value
            elif dot and table in ("step_sizes", "back_off"):
                stated[table] = stated.get(table, {}) | {
                    full_name(entry) if table == "step_sizes" else entry: value
                }
            elif dot and table == "plant":
                plant[entry] = value
            else:
                raise ValueError(f"one batch cannot vary {name!r}: sweep {NAMES}")
        try:
            setup = TrainingSetup.of(self.case, TrainingSettings(**stated))
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        if timescales:
            algorithm = replace(
                setup.algorithm, rule=_with_timescales(setup.algorithm.rule, timescales)
            )
            setup = replace(setup, algorithm=algorithm)
        return Variant(setup, "rto-rlmpc", checked_values(self.case, plant))

    def results(self, state: TrainingState) -> list[dict[str, Any]]:
        """Returns a row for each learner. The rewards are per sample, from the validations."""
        progress, rows = state.progress, []
        for index, (name, seed) in enumerate(self.members):
            start = float(progress.start_reward[index])
            learned = float(
                (progress.best_reward if self.settings.keep_best else progress.last_reward)[index]
            )
            figures = {
                "seed": seed,
                "episodes": int(state.learners.episode[index]),
                "start_reward": start,
                "learned_reward": learned,
                "gain": learned - start,
                "max_limit_violation": float(np.max(progress.violations[index], initial=0.0)),
                "failed_solves": int(progress.failures[index]),
            }
            rows.append(self.combinations[name] | figures)
        return rows


def _with_timescales(rule: Any, timescales: Mapping[str, float]) -> Any:
    """Returns the rule with the step sizes `fast` and `slow` of its `QLearning` replaced."""

    def is_q_learning(part: Any) -> bool:
        return isinstance(part, QLearning)

    if not any(map(is_q_learning, jax.tree.leaves(rule, is_q_learning))):
        raise ValueError(
            f"{type(rule).__name__} has no fast or slow step size: sweep step_sizes.NAME"
        )
    return jax.tree.map(
        lambda part: replace(part, **timescales) if is_q_learning(part) else part,
        rule,
        is_leaf=is_q_learning,
    )

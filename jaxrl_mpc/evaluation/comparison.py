"""The comparison of controllers with each other, and with `nominal` and `oracle`."""

import collections
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.estimators.choice import estimator_for
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.loop import Agent
from jaxrl_mpc.control.policy import Policy, bare, completed, plain_policy, without_tracking
from jaxrl_mpc.evaluation.baselines.baseline import TrainedBaseline
from jaxrl_mpc.evaluation.oracle import credited, oracle_of
from jaxrl_mpc.evaluation.rollout import Evaluation, Rollout, Scenario
from jaxrl_mpc.process.analysis.scales import exceeds_noise, limit_noise
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.xla.devices import for_batch
from jaxrl_mpc.xla.kernels import portable

Contestant = Policy | TrainedBaseline

# If a controller beats the oracle by more than this share of the gap, the oracle is not taken as an
# upper bound on the scenario.
_BEATEN = 0.1


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns.

    Attributes:
        seeds: The seeds of the noise.
        evaluations: By the controller's name, one evaluation for each seed.
        limit_prices: The price of each soft limit, per sample and unit of violation.
        oracle_shortfall: The profit at which `oracle` settles and the plant's steady-state optimum,
            if the first falls short of the second. Otherwise None.
        case: The process, from which the summary takes the names of the limits.
    """

    seeds: tuple[int, ...]
    evaluations: dict[str, list[Evaluation]]
    limit_prices: Float[np.ndarray, " limits"] | None = None
    oracle_shortfall: tuple[float, float] | None = None
    case: Case | None = field(default=None, repr=False)

    def credited_profit(self, controller: str) -> list[float]:
        """Return for each seed the profit per sample, minus the price of the limit violations."""
        runs, prices = self.evaluations[controller], self.limit_prices
        if prices is None:
            return [run.profit for run in runs]
        return [float(credited(run, prices).mean()) for run in runs]

    def gap_closed(self, controller: str) -> list[float | None]:
        """Return (controller − nominal) / (oracle − nominal) in credited profit, for each seed.

        The result is None if there is no gap, or if `oracle` is absent, falls short of the plant's
        steady-state optimum, or is clearly beaten.
        """
        if "oracle" not in self.evaluations:
            return [None] * len(self.seeds)
        profits = (self.credited_profit(name) for name in (controller, "nominal", "oracle"))
        return [
            (earned - low) / (high - low)
            if high > low and not self.oracle_shortfall and earned <= high + _BEATEN * (high - low)
            else None
            for earned, low, high in zip(*profits, strict=True)
        ]

    def summary(self) -> dict[str, dict[str, Any]]:
        """Return each controller's figures, for each seed and over all seeds.

        Over all seeds, profits and gaps are medians, violations are maxima and counts are sums.
        """
        merges: dict[str, Callable[[list[Any]], Any]] = {
            "profit": _median,
            "settled_profit": _median,
            "credited_profit": _median,
            "gap_closed": _median,
            "max_input_violation": max,
            "max_limit_violation": max,
            "settled_limit_violation": max,
            "solves": sum,
            "failed_solves": sum,
            "cold_retries": sum,
        }
        summary = {}
        for name, runs in self.evaluations.items():
            derived = {
                "credited_profit": self.credited_profit(name),
                "gap_closed": self.gap_closed(name),
            }
            columns = {
                key: derived.get(key) or [getattr(run, key) for run in runs] for key in merges
            }
            seeds = [
                {"seed": seed} | {key: column[place] for key, column in columns.items()}
                for place, seed in enumerate(self.seeds)
            ]
            merged = {key: merge(columns[key]) for key, merge in merges.items()}
            summary[name] = merged | {"limits": self._broken_limits(runs), "seeds": seeds}
        return summary

    def _broken_limits(self, runs: list[Evaluation]) -> dict[str, dict[str, Any]]:
        """Return each limit's largest and longest violation in any seed, the worst limit first."""
        if self.case is None:
            return {}
        limits = self.case.truth.soft_limits
        violations = np.stack([run.trajectory.limit_violations for run in runs])
        largest = violations.max(axis=(0, 1))
        samples = exceeds_noise(self.case.oracle, violations).sum(axis=1).max(axis=0)
        return {
            limits.names[row]: {
                "violation": float(largest[row]),
                "unit": limits.signals[row].unit,
                "samples": int(samples[row]),
            }
            for row in np.argsort(-largest / limit_noise(self.case.oracle)).tolist()
            if largest[row] > 0
        }


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def nominal_policy(case: Case, like: Policy) -> Policy:
    """Return the plain ENMPC on the untrained model, with the horizon and discount of `like`."""
    policy = without_tracking(
        plain_policy(case, horizon=like.horizon, discount=float(like.discount))
    )
    # Filling in zeros changes no result, and lets it share the other policies' compiled code.
    return policy if like.tuning is None else completed(case.model, policy)


def compare(
    case: Case,
    policies: Mapping[str, Contestant | Sequence[Contestant]],
    scenario: Scenario | None = None,
    *,
    seeds: Sequence[int] = (0,),
    estimator: Estimator | None = None,
) -> Comparison:
    """Evaluate controllers, `nominal` and `oracle` on the same scenario and the same noise.

    `nominal` takes the first policy's horizon, discount and estimator.

    Args:
        case: The process, with its plant.
        policies: By name, a policy or a trained baseline: one for all seeds, or one per seed.
        scenario: The disturbances, one row per sample; by default the case's.
        seeds: The seeds of the noise.
        estimator: An estimator to use instead of the one that each policy was learned with.
    """
    if taken := sorted({"nominal", "oracle"} & set(policies)):
        raise ValueError(f"the name {taken[0]!r} belongs to a reference controller")
    per_seed = {
        name: [given] * len(seeds) if isinstance(given, Contestant) else list(given)
        for name, given in policies.items()
    }
    for name, given in per_seed.items():
        given[:] = [
            checked(case, contestant) if isinstance(contestant, Policy) else contestant
            for contestant in given
        ]
        if len(given) != len(seeds):
            raise ValueError(f"{name} has {len(given)} policies for {len(seeds)} seeds")
    scenario, oracle = evaluation_scenario(case, scenario), oracle_of(case)
    firsts = (given[0] for given in per_seed.values() if isinstance(given[0], Policy))
    first = next(firsts, None) or completed(case.model, plain_policy(case))
    nominal = replace(nominal_policy(case, first), origin=first.origin)

    contestants = {"nominal": [nominal] * len(seeds)} | per_seed
    rollout = Rollout(case, oracle.agent, scenario)
    best = oracle.backed_off(rollout, oracle.policy(first.horizon))
    with for_batch(len(contestants) * len(seeds)):
        evaluations = _evaluated(case, contestants, scenario, seeds, estimator)
        evaluations["oracle"] = rollout.each([best] * len(seeds), seeds, knows_state=True)
    shortfall = oracle.shortfall(rollout, best, evaluations["oracle"][0])
    return Comparison(tuple(seeds), evaluations, oracle.design.limit_price, shortfall, case)


def _evaluated(
    case: Case,
    contestants: Mapping[str, Sequence[Contestant]],
    scenario: np.ndarray,
    seeds: Sequence[int],
    estimator: Estimator | None,
) -> dict[str, list[Evaluation]]:
    """Evaluate every contestant. Policies that share their compiled code run as one batch."""
    results, batches = {}, collections.defaultdict(dict)
    for name, given in contestants.items():
        for place, contestant in enumerate(given):
            if isinstance(contestant, Policy):
                agent = Agent(case.model, estimator_for(contestant, estimator))
                policy = bare(contestant)
                batches[agent, jax.tree.structure(policy)][name, place] = policy
            else:
                results[name, place] = contestant.evaluate(scenario, seed=seeds[place])
    for (agent, _), members in batches.items():
        noise = [seeds[place] for _, place in members]
        runs = Rollout(case, agent, scenario).each(list(members.values()), noise)
        results |= zip(members, runs, strict=True)
    return {name: [results[name, place] for place in range(len(seeds))] for name in contestants}


def prepare_comparison(
    case: Case, policy: Policy, scenario: np.ndarray, estimator: Estimator
) -> None:
    """Begin to compile, on other cores, what `compare` will need for policies like this one."""
    if portable():
        return  # `compare` then compiles programs for a whole batch instead.
    oracle = oracle_of(case)
    Rollout(case, Agent(case.model, estimator), scenario).prepare(policy)
    Rollout(case, oracle.agent, scenario).prepare(oracle.policy(policy.horizon))

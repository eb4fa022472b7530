"""The course of `run`: check everything, claim the folder, train with checkpoints, report."""

import contextlib
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrl_mpc.cli import console, runtime
from jaxrl_mpc.cli.comparison import (
    SAVED_CONTROLLER,
    TrainingResult,
    compare_policies,
    report_comparison,
)
from jaxrl_mpc.cli.hosts import Hosts
from jaxrl_mpc.cli.interrupts import interruptibly, stop_requests
from jaxrl_mpc.cli.run_plan import Plan, Request, check_same
from jaxrl_mpc.cli.sweep import policy_files, report_sweep
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.evaluation.comparison import Comparison, prepare_comparison
from jaxrl_mpc.evaluation.payback import LearningCurve, learning_curves
from jaxrl_mpc.learning.presets import LEARNED_CONTROLLERS
from jaxrl_mpc.learning.records import EpisodeRecord
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.sweep import SweepTrainer
from jaxrl_mpc.learning.training import Trainer, TrainingState
from jaxrl_mpc.storage import checkpoints, load_policy, save_policy
from jaxrl_mpc.storage.checkpoints import Checkpoint
from jaxrl_mpc.storage.fingerprint import differences
from jaxrl_mpc.storage.folder import OutputFolder, library_versions
from jaxrl_mpc.storage.history import History
from jaxrl_mpc.storage.migration import todays_record
from jaxrl_mpc.storage.trees import named_leaves

Policies = dict[str, list[Policy]]
Compare = Callable[[Policies], Comparison]

_COMPILING = "compiling the training episode and the controllers; later runs find them in the cache"
_REPLAYING = "running the same episodes without learning, to see what it has gained"
_WORK_PER_SAVE = 20  # Checkpoints take at most about a twentieth of the time.


def carry_out(request: Request, out: Path, hosts: Hosts, *, resume: bool, overwrite: bool) -> None:
    """A run that another process has begun in `out` meanwhile is resumed, once that has stopped."""
    while not _carried_out(request, out, hosts, resume, overwrite):
        pass


def _carried_out(request: Request, out: Path, hosts: Hosts, resume: bool, overwrite: bool) -> bool:
    folder, earlier, plan, record = OutputFolder(out, "run"), None, None, {}
    with hosts.watching(), contextlib.ExitStack() as cleanup:
        with hosts.together():
            runtime.choose_device(request.device)  # Leaving this block computes on several hosts.
            if hosts.leads:
                folder.check_unused()
                earlier = folder.record() if resume else None
        stored = json.loads(hosts.from_leader(json.dumps(earlier).encode()))
        earlier = stored and todays_record(stored)
        with hosts.together(), console.if_slow("checking the case and compiling its optimizer"):
            plan = interruptibly(Plan.of, request, earlier)
            if hosts.leads and not earlier:
                _check_free(folder, plan, resume, overwrite)
            record = interruptibly(plan.record)
            if earlier:
                check_same(earlier, record, f"cannot resume {out}")
        assert plan is not None
        leaders = json.loads(hosts.from_leader(json.dumps(record).encode()))
        trainer, compare = _trainer_of(plan, cleanup)
        start = Checkpoint(trainer.start(), History())
        with hosts.together():
            check_same(leaders, record, "the run is not the same as in process 0")
        with hosts.together():
            if hosts.leads:
                cleanup.enter_context(folder.locked())
        if hosts.any(hosts.leads and resume and folder.record() != stored):
            return False
        with hosts.together():
            if hosts.leads:
                if earlier:
                    start = _reopen(folder, earlier, start, plan.settings)
                else:
                    folder.begin(_files(plan), record, overwrite=overwrite)
                    console.notes([f"{out} holds no run yet, so one starts"] if resume else [])
        if hosts.count > 1:
            shared = hosts.from_leader(checkpoints.encode(start))
            start = checkpoints.decode("process 0's checkpoint", shared, start.state)

        try:
            console.notes(trainer.choices(), "from the model")
            end = _train(trainer, start, plan, folder.work, hosts)
            curves = {}
            if not plan.sweep:
                with stop_requests(at_once=True), console.if_slow(_REPLAYING):
                    curves = interruptibly(learning_curves, trainer, end.state, end.history.table())
            hosts.leave()
            if hosts.leads:
                with stop_requests(at_once=True):
                    _conclude(plan, trainer, compare, end, curves, folder)
        except KeyboardInterrupt:
            console.say(f"stopped; the run is saved in {out}, and --resume goes on from there")
            raise
        except OSError as error:
            raise OSError(f"{console.explain(error)}; mend that, then give --resume") from error
        except Exception:
            if hosts.leads and not (folder.work / checkpoints.FILES[0]).exists():
                folder.abandon()  # --resume then still means the earlier run.
            raise
    return True


def _check_free(folder: OutputFolder, plan: Plan, resume: bool, overwrite: bool) -> None:
    try:
        folder.check(_files(plan), overwrite=overwrite)
    except ValueError:
        folder.check_unused()
        if not (resume and folder.record()):
            raise


def _trainer_of(plan: Plan, cleanup: contextlib.ExitStack) -> tuple[Trainer, Compare]:
    """And how its policies are compared."""
    case, settings = plan.case, plan.settings
    if plan.plant is None:
        given = plan.scenario, settings.seed_values
        trainer = (
            SweepTrainer(case, settings, plan.sweep)
            if plan.sweep
            else Trainer(case, settings, LEARNED_CONTROLLERS)
        )
        return trainer, lambda policies: compare_policies(case, policies, *given)

    from jaxrl_mpc.gym.trainer import EnvTrainer, fresh_plant

    outside = EnvTrainer(
        case, settings, LEARNED_CONTROLLERS, partial(fresh_plant, case, plan.plant)
    )
    cleanup.callback(outside.close)

    def compare(policies: Policies) -> Comparison:
        steps = max(settings.steps, len(plan.scenario))  # Measured profits are noisy.
        console.say(f"comparing the controllers over {steps} samples")
        return interruptibly(outside.compare, policies, steps)

    return outside, compare


def _policy_files(plan: Plan) -> dict[tuple[str, int], str]:
    """By controller and the seed's place."""
    files = {
        (name, place): f"policies/{name}-seed{seed}.json"
        for name in LEARNED_CONTROLLERS
        for place, seed in enumerate(plan.settings.seed_values)
    }
    return files | {(SAVED_CONTROLLER, 0): "policy.json"}


def _files(plan: Plan) -> list[str]:
    if plan.sweep:
        policies = policy_files(plan.sweep, plan.settings.seed_values)
        return ["sweep.csv", "report.html", "episodes.csv", *policies, *checkpoints.FILES]
    results = ["summary.json", "report.html", "episodes.csv"]
    return [*results, *_policy_files(plan).values(), *checkpoints.FILES]


def _reopen(
    folder: OutputFolder, earlier: dict[str, Any], start: Checkpoint, settings: TrainingSettings
) -> Checkpoint:
    folder.remove_drafts(earlier["files"])
    changes = differences(earlier.get("versions"), library_versions())
    console.notes(f"{change}, so the last digits may differ" for change in changes)
    checkpoint, damage = checkpoints.load_checkpoint(folder.work, start.state, settings)
    console.notes(damage)
    console.say(f"resuming after episode {_episodes(checkpoint)}")
    return checkpoint


def _episodes(checkpoint: Checkpoint) -> int:
    return int(np.max(checkpoint.state.learners.episode))


def _train(trainer: Trainer, start: Checkpoint, plan: Plan, out: Path, hosts: Hosts) -> Checkpoint:
    """Raises `KeyboardInterrupt` when asked to stop, once the last whole episode is saved."""
    latest, saved, due, total = start, start, 0.0, trainer.settings.episodes
    simulated_here = hosts.count == 1 and not plan.plant and not plan.sweep
    if trainer.finished(start.state):
        return start

    def save() -> None:
        nonlocal saved, due
        if hosts.leads and saved is not latest:
            began = time.monotonic()
            checkpoints.save_checkpoint(out, latest)
            saved, due = latest, began + _WORK_PER_SAVE * (time.monotonic() - began)

    def advance(state: TrainingState) -> tuple[TrainingState, list[EpisodeRecord]]:
        # Parallel episodes use every device, and wait for each other there.
        busy = trainer.active(state).sum() >= jax.device_count()
        if busy or not simulated_here or trainer.settings.parallel_episodes > 1:
            return trainer.advance(state)
        with ThreadPoolExecutor(1) as spare:  # If this fails, the later replay says why.
            spare.submit(trainer.without_learning, state)
            return trainer.advance(state)

    # One process that stopped in mid-episode would leave the others waiting for it.
    with (
        stop_requests(at_once=hosts.count == 1) as stop,
        console.progress("episode", total, _episodes(start), _likely_end(trainer)) as update,
    ):
        try:
            if simulated_here:
                given = trainer.first_policy, plan.scenario, trainer.algorithm.agent.estimator
                with console.if_slow(_COMPILING):
                    interruptibly(trainer.prepare)  # First, as it takes longest.
                    interruptibly(prepare_comparison, plan.case, *given)
            while not trainer.finished(latest.state):
                state, records = interruptibly(advance, latest.state)
                latest = Checkpoint(state, latest.history.extended(records))
                stopping = hosts.any(stop.is_set())
                with hosts.together():
                    if stopping or trainer.finished(state) or time.monotonic() >= due:
                        save()
                update(
                    _episodes(latest),
                    f"{len(records)} trainings" if plan.sweep else _figures(records),
                )
                console.notes(_shutdowns(records) if plan.plant else [], "shutdown")
                if stopping:
                    hosts.leave()
                    raise KeyboardInterrupt
        except OSError:
            raise  # Saving has just failed.
        except BaseException:
            save()
            raise
    return latest


def _likely_end(trainer: Trainer) -> int | None:
    if not trainer.settings.early_stopping:
        return None
    return trainer.algorithm.rule._usual_episodes or trainer.settings.episodes


def _shutdowns(records: list[EpisodeRecord]) -> list[str]:
    return [
        f"{record.controller}, seed {record.seed}, {when} episode {record.episode}"
        for record in records
        for when, reward in (
            ("in", record.measured_worth),
            ("in the validation after", record.policy_worth),
        )
        if reward == -np.inf
    ]


def _figures(records: list[EpisodeRecord]) -> str:
    shown = next((r for r in records if r.controller == SAVED_CONTROLLER), None)
    if shown is None:
        return f"{SAVED_CONTROLLER} is done; {records[0].controller} goes on, for comparison"
    return f"profit {shown.profit:.6g}, TD spread {shown.td_spread:.3g}"


def _holds(file: Path, plan: Plan, policy: Policy) -> bool:
    """Resuming a finished run leaves its policies in the format that they were written in."""
    try:
        found, wanted = (
            named_leaves(version) for version in (load_policy(file, plan.case), policy)
        )
    except ValueError:
        return False
    return found.keys() == wanted.keys() and all(np.array_equal(found[k], wanted[k]) for k in found)


def _conclude(
    plan: Plan,
    trainer: Trainer,
    compare: Compare,
    end: Checkpoint,
    curves: dict[str, LearningCurve],
    folder: OutputFolder,
) -> None:
    out = folder.work
    if not checkpoints.save_episodes(out, end.history):
        console.say(
            f"warning: {out / 'episodes.csv'} is open in another program, so it may lack the last "
            "episodes; close it, and --resume writes it whole"
        )
    if isinstance(trainer, SweepTrainer):
        return report_sweep(trainer, plan.sweep, end, folder)
    policies = trainer.policies(end.state)
    for (name, place), file in _policy_files(plan).items():
        if not _holds(out / file, plan, policies[name][place]):
            save_policy(out / file, plan.case, policies[name][place])
    state, settings = end.state, plan.settings
    episodes = state.progress.kept_episode if settings.keep_best else state.learners.episode
    saved = trainer.members.index((SAVED_CONTROLLER, settings.seed))
    training = TrainingResult(
        *(settings, end.history, trainer.choices(), curves),
        *(trainer.verdicts(state), trainer.warnings(state)),
        int(episodes[saved]),
        not state.settled[saved] and curves[SAVED_CONTROLLER].still_rises(),
    )
    report_comparison(plan.case, compare(policies), folder, plan.scenario_log, training)

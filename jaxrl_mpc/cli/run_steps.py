"""The steps of `run`: check the request, claim the folder, train with checkpoints, and report."""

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

_COMPILING = "compiling the training episode and the controllers; later runs will use the cache"
_REPLAYING = "running the same episodes without learning, to measure what learning gained"
_WORK_PER_SAVE = 20  # Checkpoints take at most about a twentieth of the time.


def execute_run(
    request: Request, out: Path, hosts: Hosts, *, resume: bool, overwrite: bool
) -> None:
    """Carry out `run`, from the request to the report.

    With `resume`, another process may have begun a run in `out` while this one was checking the
    case. In that event the checks start again, against the other run's record.
    """
    while not _attempt_run(request, out, hosts, resume, overwrite):
        pass


def _attempt_run(request: Request, out: Path, hosts: Hosts, resume: bool, overwrite: bool) -> bool:
    """Return True when the run is done, or False if the folder's record changed meanwhile."""
    folder, earlier, plan, record = OutputFolder(out, "run"), None, None, {}
    with hosts.watching(), contextlib.ExitStack() as cleanup:
        with hosts.together():
            runtime.choose_device(request.device)  # Before the hosts first exchange data.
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
        leader_record = json.loads(hosts.from_leader(json.dumps(record).encode()))
        trainer, compare = _make_trainer(plan, cleanup)
        start = Checkpoint(trainer.start(), History())
        with hosts.together():
            check_same(leader_record, record, "the run is not the same as in process 0")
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
                    if resume:
                        console.say(f"note: {out} holds no run yet, so a new one starts")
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
                    _write_results(plan, trainer, compare, end, curves, folder)
        except KeyboardInterrupt:
            console.say(f"stopped; the run is saved in {out}, and --resume continues it")
            raise
        except OSError as error:
            raise OSError(f"{console.explain(error)}; fix that, then give --resume") from error
        except Exception:
            if hosts.leads and not (folder.work / checkpoints.FILES[0]).exists():
                folder.abandon()  # A later --resume then continues the earlier run.
            raise
    return True


def _check_free(folder: OutputFolder, plan: Plan, resume: bool, overwrite: bool) -> None:
    """Raise `ValueError` unless the folder is free, or now holds a run that may be resumed."""
    try:
        folder.check(_files(plan), overwrite=overwrite)
    except ValueError:
        folder.check_unused()
        if not (resume and folder.record()):
            raise


def _make_trainer(plan: Plan, cleanup: contextlib.ExitStack) -> tuple[Trainer, Compare]:
    """Return the plan's trainer, and a function that compares its policies."""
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

    env_trainer = EnvTrainer(
        case, settings, LEARNED_CONTROLLERS, partial(fresh_plant, case, plan.plant)
    )
    cleanup.callback(env_trainer.close)

    def compare(policies: Policies) -> Comparison:
        steps = max(settings.steps, len(plan.scenario))  # Measured profits are noisy.
        console.say(f"comparing the controllers over {steps} samples")
        return interruptibly(env_trainer.compare, policies, steps)

    return env_trainer, compare


def _policy_files(plan: Plan) -> dict[tuple[str, int], str]:
    """Return each policy's file name, by its controller and the index of its seed."""
    files = {
        (name, place): f"policies/{name}-seed{seed}.json"
        for name in LEARNED_CONTROLLERS
        for place, seed in enumerate(plan.settings.seed_values)
    }
    return files | {(SAVED_CONTROLLER, 0): "policy.json"}


def _files(plan: Plan) -> list[str]:
    """Return the names of all files that the run will write, apart from `run.json`."""
    if plan.sweep:
        policies = policy_files(plan.sweep, plan.settings.seed_values)
        return ["sweep.csv", "report.html", "episodes.csv", *policies, *checkpoints.FILES]
    results = ["summary.json", "report.html", "episodes.csv"]
    return [*results, *_policy_files(plan).values(), *checkpoints.FILES]


def _reopen(
    folder: OutputFolder, earlier: dict[str, Any], start: Checkpoint, settings: TrainingSettings
) -> Checkpoint:
    """Load the earlier run's last checkpoint, and report library versions that have changed."""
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
    """Train to the end, and save checkpoints on the way.

    On a request to stop, this saves the last complete episode and raises `KeyboardInterrupt`.
    """
    latest, saved, next_save, total = start, start, 0.0, trainer.settings.episodes
    single_local_run = hosts.count == 1 and not plan.plant and not plan.sweep
    if trainer.finished(start.state):
        return start

    def save() -> None:
        nonlocal saved, next_save
        if hosts.leads and saved is not latest:
            began = time.monotonic()
            checkpoints.save_checkpoint(out, latest)
            saved, next_save = latest, began + _WORK_PER_SAVE * (time.monotonic() - began)

    def advance(state: TrainingState) -> tuple[TrainingState, list[EpisodeRecord]]:
        # A spare device replays the episodes without learning. Parallel episodes leave none spare.
        busy = trainer.active(state).sum() >= jax.device_count()
        if busy or not single_local_run or trainer.settings.parallel_episodes > 1:
            return trainer.advance(state)
        with ThreadPoolExecutor(1) as spare:  # The final replay reports any failure.
            spare.submit(trainer.without_learning, state)
            return trainer.advance(state)

    # One process that stopped within an episode would leave the others waiting for it.
    with (
        stop_requests(at_once=hosts.count == 1) as stop,
        console.progress("episode", total, _episodes(start), _likely_end(trainer)) as update,
    ):
        try:
            if single_local_run:
                given = trainer.first_policy, plan.scenario, trainer.algorithm.agent.estimator
                with console.if_slow(_COMPILING):
                    interruptibly(trainer.prepare)  # This takes longest, so it starts first.
                    interruptibly(prepare_comparison, plan.case, *given)
            while not trainer.finished(latest.state):
                state, records = interruptibly(advance, latest.state)
                latest = Checkpoint(state, latest.history.extended(records))
                stopping = hosts.any(stop.is_set())
                with hosts.together():
                    if stopping or trainer.finished(state) or time.monotonic() >= next_save:
                        save()
                update(
                    _episodes(latest),
                    f"{len(records)} trainings" if plan.sweep else _progress_text(records),
                )
                console.notes(_shutdowns(records) if plan.plant else [], "shutdown")
                if stopping:
                    hosts.leave()
                    raise KeyboardInterrupt
        except OSError:
            raise  # Saving has just failed, so do not try again.
        except BaseException:
            save()
            raise
    return latest


def _likely_end(trainer: Trainer) -> int | None:
    """Return the episode by which early stopping has usually ended the training."""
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


def _progress_text(records: list[EpisodeRecord]) -> str:
    shown = next((r for r in records if r.controller == SAVED_CONTROLLER), None)
    if shown is None:
        return f"{SAVED_CONTROLLER} is done; {records[0].controller} continues, for comparison"
    return f"profit {shown.profit:.6g}, TD spread {shown.td_spread:.3g}"


def _file_holds(file: Path, plan: Plan, policy: Policy) -> bool:
    """Return whether the file already holds this policy.

    Such a file is not written again, so a finished run keeps its original format.
    """
    try:
        found, expected = (
            named_leaves(version) for version in (load_policy(file, plan.case), policy)
        )
    except ValueError:
        return False
    return found.keys() == expected.keys() and all(
        np.array_equal(found[k], expected[k]) for k in found
    )


def _write_results(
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
            "episodes; close it, and give --resume to complete it"
        )
    if isinstance(trainer, SweepTrainer):
        return report_sweep(trainer, plan.sweep, end, folder)
    policies = trainer.policies(end.state)
    for (name, place), file in _policy_files(plan).items():
        if not _file_holds(out / file, plan, policies[name][place]):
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

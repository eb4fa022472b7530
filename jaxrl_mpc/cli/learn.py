"""The `learn` command."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrl_mpc.cli import arguments, console


def learn(
    case_name: arguments.CaseName,
    log_files: arguments.Logs,
    out: Annotated[Path, typer.Option(metavar="FILE.json", help="Write the policy here.")],
    passes: Annotated[int, typer.Option(metavar="K", min=1, help="Passes over the logs.")] = 12,
    preset: arguments.Preset = None,
    rule: arguments.RuleName = None,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Continue from this policy.")
    ] = None,
    config: arguments.Config = None,
    calibration: arguments.CalibrationFile = None,
    overwrite: arguments.Overwrite = False,
    kernels: arguments.Kernels = None,
) -> None:
    """Learn a policy from logs alone, with no simulator."""
    from jaxrl_mpc import learning
    from jaxrl_mpc.cli.interrupts import interruptibly
    from jaxrl_mpc.cli.settings import read_settings, with_flags
    from jaxrl_mpc.control.policy import plain_policy
    from jaxrl_mpc.learning.rules.coordinates import largest_change
    from jaxrl_mpc.process.analysis.checks import check_case
    from jaxrl_mpc.storage import load_policy, save_policy

    if policy and calibration:
        raise ValueError("give --policy or --calibration, not both: a policy holds its own model")
    settings, case = read_settings(config), arguments.open_case(case_name, calibration)
    training = with_flags(settings.training, {"preset": preset, "rule": rule, "episodes": passes})
    inputs = [*log_files, config, calibration, arguments.case_file(case_name)]
    arguments.check_output_file(out, inputs, overwrite=overwrite)
    logs = [arguments.open_log(path, case, settings.log) for path in log_files]
    logs = [log.resample(case.sample_time) for log in logs]
    check_case(case)
    start, spreads = policy and load_policy(policy, case), []

    with console.progress("pass", passes) as update:

        def after_pass(spread: float) -> None:
            spreads.append(spread)
            update(len(spreads), f"TD spread {spread:.3g}")

        learned = interruptibly(
            learning.learn, case, logs, training, policy=start, on_episode=after_pass
        )
    save_policy(out, case, learned.policy)
    rows = [[str(number), f"{spread:.4g}"] for number, spread in enumerate(spreads, 1)]
    console.show_table([["pass", "TD spread"], *rows])
    before = (start or plain_policy(case)).parameters
    if largest_change(case.model, before, learned.policy.parameters) < 0.01:
        console.say(
            "warning: next to nothing was learned from the logs: no model parameter or modifier "
            "moved by 1 % of its scale"
        )
    elif spreads[-1] > 2 * spreads[0]:
        console.say("warning: the TD error's spread has doubled: test the policy before you use it")
    console.say(f"the policy is in {out}")

"""The paper's comparison of controllers, under both presets."""

from study import header, options, row, spread, trained

from jaxrl_mpc import compare

arguments = options(__doc__, cases=["gas-lift"], seeds=4)
for name in arguments.cases:
    runs = {
        f"`{controller}`, {preset}": trained(name, arguments, controller, preset=preset)
        for preset in ("paper", "default")
        for controller in ("rlmpc", "rto-rlmpc")
    }
    first = next(iter(runs.values()))
    comparison = compare(
        first.case, {k: run.policies for k, run in runs.items()}, seeds=first.seeds
    )
    nominal = comparison.evaluations["nominal"]
    header(name, "Profit", "Over `nominal`, %", "`gap_closed`")
    for label, found in comparison.evaluations.items():
        gains = [
            100 * (result.profit / base.profit - 1)
            for result, base in zip(found, nominal, strict=True)
        ]
        profits = [result.profit for result in found]
        row(label, spread(profits, 3), spread(gains, 3), spread(comparison.gap_closed(label)))

"""The report of `calibrate`, which compares a fitted model with its logs."""

from jaxrl_mpc.calibration.result import Calibration, LogFit
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.report import page
from jaxrl_mpc.report.charts import BLUE, GREY, ORANGE, Chart, Pen, time_axis

_PENS = {
    "measured": Pen(GREY, width=0.8),
    "starting model": Pen(ORANGE, "dashed", 1.1),
    "fitted model": Pen(BLUE),
}


def estimates_table(fit: Calibration) -> page.Rows:
    """Return a row for each parameter, with its start, fitted value and confidence interval."""
    rows = [["parameter", "start", "fitted", f"{100 * fit.confidence:g} % interval", "remark"]]
    for estimate in fit.estimates:
        interval = estimate.interval and "{:.5g} to {:.5g}".format(*estimate.interval)
        remarks = ["on a bound"] if estimate.at_bound else []
        if estimate.trades_with:
            remarks.append(f"confounded with {', '.join(estimate.trades_with[:3])}")
            remarks += ["..."] * (len(estimate.trades_with) > 3)
        numbers = f"{estimate.start:.5g}", f"{estimate.value:.5g}"
        rows.append([estimate.name, *numbers, interval or "not identified", ", ".join(remarks)])
    return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def fit_table(fit: Calibration) -> page.Rows:
    """Return each output's RMSE in each log, before and after the fit."""

    def cell(log: LogFit, output: str) -> str:
        errors = log.rmse_before[output], log.rmse[output]
        return " -> ".join("-" if error is None else f"{error:.3g}" for error in errors)

    rows = [[name, *(cell(log, name) for log in fit.logs)] for name in fit.measurement_noise]
    return [["output", *map(_title, fit.logs)], *rows]


def _title(log: LogFit) -> str:
    return f"{log.name} (held out)" if log.held_out else log.name


def calibration_report(case: Case, fit: Calibration) -> str:
    levels = [
        *([page.label(s), "sensor", f"{fit.measurement_noise[s.name]:.3g}"] for s in case.outputs),
        *([page.label(s), "process", f"{fit.process_noise[s.name]:.3g}"] for s in case.states),
    ]
    return page.page(
        f"{case.name}: calibration",
        page.warning_list(fit.notes),
        page.section(
            "Parameters",
            "A parameter is not identified if the logs fit about equally well for very different "
            "values of it.",
            page.table(estimates_table(fit)),
        ),
        page.section(
            "Errors",
            f"The root mean square error of the outputs, averaged over {fit.mean_over:g} s, before "
            "and after the fit. A held-out log was predicted, but not used in the fit.",
            page.table(fit_table(fit)),
        ),
        *(
            page.section(_title(log), "", page.charts(_charts(case, log), _PENS))
            for log in fit.logs
        ),
        page.section(
            "Noise levels for the EKF",
            "The levels are standard deviations. Process noise is given per sample.",
            page.table([["signal", "noise", "level"], *levels]),
        ),
    )


def _charts(case: Case, log: LogFit) -> list[Chart]:
    charts = []
    for column, output in enumerate(case.outputs if len(log.time) else ()):
        charts.append(Chart(page.label(output), *time_axis(log.time)))
        for values, pen in zip((log.measured, log.before, log.fitted), _PENS.values(), strict=True):
            charts[-1].line(values[:, column], pen)
    return charts

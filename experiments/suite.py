"""A plain `jaxrl-mpc run` on each textbook plant, against its steady optimum from SciPy."""

import argparse
import json
import subprocess
import sys

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from study import RESULTS, header, row

from jaxrl_mpc import load_case
from jaxrl_mpc.cases.textbook import TEXTBOOK
from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.scales import limit_noise, limit_spreads, measure_scales


def steady_optimum(case):
    """The plant's, by SLSQP, at the disturbances' start."""
    plant = case.oracle.model
    response, scales, n = response_of(plant), measure_scales(plant), len(plant.states)
    unit, limits = np.append(scales.states, plant.input_limits.width), plant.soft_limits

    def signals(z):
        return response.signals(*np.split(z * unit, [n]), plant.start_disturbances)

    def room(z):
        values = np.append((z * unit)[:n], signals(z)[n:-1])
        return np.append((limits.offset - limits.selection @ values) / limit_spreads(plant), 1.0)

    box = np.transpose([plant.input_limits.lower, plant.input_limits.upper]) / unit[n:, None]
    found = minimize(
        lambda z: -signals(z)[-1] / scales.profit,
        np.append(find_rest(plant).state, plant.start_inputs) / unit,
        method="SLSQP",
        bounds=[(None, None)] * n + list(box),
        constraints=[
            {"type": "eq", "fun": lambda z: signals(z)[:n] / scales.states},
            {"type": "ineq", "fun": room},
        ],
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return signals(found.x)[-1]


def run(name):
    folder = RESULTS / "suite" / name
    command = [sys.executable, "-m", "jaxrl_mpc", "run", name, "--out", str(folder), "--resume"]
    if not (folder / "summary.json").exists():
        subprocess.run(command, check=True, stdout=sys.stderr)
    return json.loads((folder / "summary.json").read_text()), pd.read_csv(folder / "episodes.csv")


def figures(name):
    case, (summary, episodes) = load_case(name), run(name)
    best, controllers = steady_optimum(case), summary["controllers"]
    learned, noise = controllers["rto-rlmpc"], limit_noise(case).min(initial=np.inf)
    later = episodes[episodes["episode"] > 1]["max_limit_violation"].max()
    counted = [summary["training"], *controllers.values()]
    failed, solves = (sum(counts[key] for counts in counted) for key in ("failed_solves", "solves"))

    def short(controller):
        return f"{100 * (best - controllers[controller]['settled_profit']) / abs(best):z.2f}"

    return (
        *(f"`{name}`", f"{best:.6g}", short("nominal"), short("oracle"), short("rto-rlmpc")),
        *(f"{learned['settled_limit_violation'] / noise:.1f}", f"{later / noise:.1f}"),
        *(summary["learning"]["rto-rlmpc"]["episodes"], f"{failed} of {solves:,}"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(TEXTBOOK))
    names = parser.parse_args().cases
    header(
        *("Case", "Steady optimum", "`nominal`", "`oracle`", "`rto-rlmpc`"),
        *("Settled violation", "In training", "Episodes", "Failed solves"),
    )
    for name in names:
        row(*figures(name))

"""What each sensitivity method gives for its time, and what its error costs a learner.

    python experiments/sensitivities.py [horizon] [parameters] [profit] [--plot FILE]

The MPC maximizes the profit of a reactor A → B → C with three states and two bounded inputs. θ is
a network that corrects its first reaction rate. Each solve starts from the plan of the sample
before, and errors are against `Dense()`. CasADi takes the derivatives as the paper does, after a
solve by IPOPT: the Lagrangian's gradient, and the implicit function theorem on the KKT conditions.
"""

import argparse
import functools
import time
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrl_mpc import SolverOptions, solve_ocp
from jaxrl_mpc import sensitivities as methods

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

SAMPLE_TIME, LOWER, UPPER = 0.25, np.array([0.1, -0.5]), np.array([2.0, 0.5])
START, ACTION = np.array([0.5, 0.3, 0.2]), np.array([0.8, 0.1])
HORIZONS, SIZES = (10, 30, 100), (10, 1_000, 100_000)
MOST_FOR_ALL = 1_000  # parameters; beyond, the dense methods and CasADi take minutes

# All the others take the value's gradient as the default does.
OF_VALUE = methods.Lagrangian(), methods.Structured(), methods.Dense(), methods.Smoothed()
APPROXIMATE = methods.GaussNewton(), methods.LastStep(), methods.IterativeAdjoint(iterations=30)
OF_INPUT = (
    *(methods.Lagrangian(), methods.Associative(), methods.Dense(), methods.Jaxopt()),
    *(methods.Smoothed(), methods.IterativeAdjoint(), *APPROXIMATE),
)


def rates(x, u, correction, library, second=0.15):
    """Of the two concentrations and the temperature. The inputs are the feed and the heating."""
    made, lost = library.exp(x[2] + correction) * x[0], second * library.exp(2 * x[2]) * x[1]
    heat = 0.5 * made + u[1] - (0.5 + u[0]) * x[2]
    return [u[0] * (1 - x[0]) - made, made - lost - u[0] * x[1], heat]


def cost(x, u):
    return 0.4 * u[0] + 0.3 * u[0] ** 2 + 0.5 * u[1] ** 2 - 4 * u[0] * x[1]


def network(size, seed=0):
    """A row for each hidden unit: three weights, a bias, and the weight of its output."""
    return np.random.default_rng(seed).normal(size=(size // 5, 5)) * [1, 1, 1, 1, 0.1]


def model(x, u, theta):
    correction = jnp.mean(theta[:, 4] * jnp.tanh(theta[:, :3] @ x + theta[:, 3]))
    return jnp.stack(rates(x, u, correction, jnp))


def stage_cost(x, u, k, theta):
    return cost(x, u)


def mpc(theta, x, horizon, **given):
    sizes = {"horizon": horizon, "inputs": 2, "sample_time": SAMPLE_TIME}
    return solve_ocp(model, stage_cost, x, theta, lower=LOWER, upper=UPPER, **sizes, **given)


def rk4(rate, x):
    slopes = [rate(x)]
    for share in (0.5, 0.5, 1):
        slopes.append(rate(x + share * SAMPLE_TIME * slopes[-1]))
    return x + SAMPLE_TIME / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


class Row(NamedTuple):
    derivative: str
    horizon: int
    parameters: int
    method: str
    error: float
    seconds: float
    spread: float


def label(method):
    iterations = getattr(method, "iterations", None)
    return type(method).__name__ + (f"({iterations})" if iterations else "")


def timed(call, calls=5):
    """The median time and its spread."""
    times = []
    for _ in range(15):
        began = time.perf_counter()
        for _ in range(calls):
            call()
        times.append((time.perf_counter() - began) / calls)
    low, median, high = np.percentile(times, [25, 50, 75])
    return median, (high - low) / 2


def by_casadi(theta, start, horizon, of_value):
    """The derivative, and the time that it takes once IPOPT has solved."""
    p, x, u = (casadi.SX.sym(name, size) for name, size in (("p", theta.size), ("x", 3), ("u", 2)))
    units = p.reshape((5, -1)).T

    def rate(x):
        correction = casadi.dot(units[:, 4], casadi.tanh(units[:, :3] @ x + units[:, 3]))
        return casadi.vertcat(*rates(x, u, correction / len(theta), casadi))

    step = casadi.Function("step", [x, u, p], [rk4(rate, x)])
    stages = casadi.SX.sym("w", 5, horizon)
    before, inputs = casadi.horzcat(start, stages[2:, :-1]), stages[:2, :]
    objective = sum(cost(before[:, k], inputs[:, k]) for k in range(horizon))
    equal = casadi.vec(step.map(horizon)(before, inputs, p) - stages[2:, :])
    equal = casadi.vertcat(equal, inputs[:, 0] - ACTION) if of_value else equal
    below = casadi.vec(casadi.vertcat(casadi.DM(LOWER) - inputs, inputs - casadi.DM(UPPER)))
    w, rows = casadi.vec(stages), casadi.vertcat(equal, below)
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-10}
    problem = {"x": w, "p": p, "f": objective, "g": rows}
    solver = casadi.nlpsol("mpc", "ipopt", problem, {"ipopt": ipopt, "print_time": False})
    least = np.where(np.arange(rows.numel()) < equal.numel(), 0, -np.inf)
    found = solver(x0=np.tile([*ACTION, *start], horizon), p=theta.ravel(), lbg=least, ubg=0)

    y = casadi.SX.sym("y", rows.numel())
    lagrangian, point = objective + casadi.dot(y, rows), casadi.vertcat(w, y)
    if of_value:
        derivative = casadi.Function("dq", [point, p], [casadi.gradient(lagrangian, p)])
    else:
        kkt = casadi.vertcat(casadi.gradient(lagrangian, w), equal, y[equal.numel() :] * below)
        adjoints = casadi.SX.sym("adjoints", kkt.numel(), 2)
        matrix = casadi.Function("matrix", [point, p], [casadi.jacobian(kkt, point).T])
        pull = casadi.Function(
            "pull", [point, p, adjoints], [casadi.jtimes(kkt, p, adjoints, True)]
        )
        given = casadi.MX.sym("point", point.numel()), casadi.MX.sym("p", theta.size)
        solved = casadi.solve(matrix(*given), -np.eye(kkt.numel(), 2), "qr")
        derivative = casadi.Function("du", given, [casadi.densify(pull(*given, solved))])
    arguments = np.append(found["x"].full(), found["lam_g"].full()), theta.ravel()
    result, (buffer, call) = np.zeros(derivative.nnz_out()), derivative.buffer()
    for place, argument in enumerate(arguments):
        buffer.set_arg(place, memoryview(argument))
    buffer.set_res(0, memoryview(result))
    return result, *timed(call)


def one_reverse_pass(theta, x, inputs):
    """The time of the gradient of the plan's cost at fixed inputs, which needs no KKT system."""

    def total(theta, x):
        def sample(x, u):
            return rk4(lambda x: model(x, u, theta), x), cost(x, u)

        return jax.lax.scan(sample, x, inputs)[1].sum()

    def repeated(theta):
        def again(_, slopes):
            return jax.grad(total)(theta + 1e-30 * slopes, x)

        return jax.lax.fori_loop(0, 20, again, jnp.zeros_like(theta))

    run = functools.partial(jax.jit(repeated).lower(theta).compile(), jnp.asarray(theta))
    return np.divide(timed(lambda: run().block_until_ready(), calls=1), 20)


def measure(horizon, size):
    theta, rows, small = network(size), [], size <= MOST_FOR_ALL
    last = mpc(theta, START, horizon)
    x, warm = last.states[0], last.warm_start.shifted()

    def value(theta, options):
        return mpc(theta, x, horizon, first_input=ACTION, warm_start=warm, options=options).value

    def first_input(theta, options):
        return mpc(theta, x, horizon, warm_start=warm, options=options).inputs[0]

    for name, function, chosen in (("dQ/dθ", value, OF_VALUE), ("du*/dθ", first_input, OF_INPUT)):
        exact = methods.Dense()
        report = methods.compare_sensitivities(
            function, theta, chosen if small else chosen[:1], reference=exact
        )
        found = [
            (label(row.method), row.error, row.derivative_seconds, row.derivative_spread)
            for row in report.rows
        ]
        if small:
            theirs, *times = by_casadi(theta, np.asarray(x), horizon, function is value)
            jacobian = jax.jit(jax.jacrev(function), static_argnums=1)
            ours = np.ravel(jacobian(theta, SolverOptions(sensitivity=exact)))
            found.append(("CasADi", np.abs(theirs - ours).max() / np.abs(ours).max(), *times))
        rows += [Row(name, horizon, size, *row) for row in found]
    times = one_reverse_pass(theta, x, last.inputs)
    rows.append(Row("du*/dθ", horizon, size, "one reverse pass", np.nan, *times))
    for row in rows:
        figures = f"{row.error:.0e}", f"{1e6 * row.seconds:.1f} ± {1e6 * row.spread:.1f}"
        print("| " + " | ".join(map(str, [*row[:4], *figures])) + " |", flush=True)
    return rows


def learned_profit(method, seeds=3, updates=300, samples=40):
    """Adam follows the gradient of a closed loop's profit, on a plant whose rates both differ."""
    options, optimizer = SolverOptions(sensitivity=method), optax.adam(0.03)

    def loss(theta, start):
        def sample(carry, _):
            plan = mpc(theta, carry[0], HORIZONS[0], warm_start=carry[1], options=options)
            u = plan.inputs[0]
            x = rk4(lambda x: jnp.stack(rates(x, u, -0.7, jnp, second=0.5)), carry[0])
            return (x, plan.warm_start.shifted()), jnp.where(plan.success, cost(x, u), jnp.nan)

        like = jax.eval_shape(lambda: mpc(theta, start, HORIZONS[0], options=options).warm_start)
        first = start, jax.tree.map(jnp.zeros_like, like)
        return jax.lax.scan(sample, first, length=samples)[1].mean()

    @jax.jit
    def train(theta, starts):
        def update(carry, start):
            value, gradient = jax.value_and_grad(loss)(carry[0], start)
            steps, state = optimizer.update(gradient, carry[1])
            return (carry[0] + steps, state), -value

        return jax.lax.scan(update, (theta, optimizer.init(theta)), starts)[1]

    profits = []
    for seed in range(seeds):
        starts = START * np.random.default_rng(seed).uniform(0.5, 1.5, (updates, 3))
        starts[[0, -1]] = START  # where the first and the last policy are judged
        profits.append(train(network(SIZES[0], seed), starts)[np.array([0, -1])])
    before, after = np.transpose(profits)
    print(f"| {label(method)} | {before.mean():.4f} | {after.mean():.4f} ± {after.std():.4f} |")


def plot(rows, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    names = list(dict.fromkeys(row.method for row in rows))
    colors = dict(zip(names, [*plt.cm.tab10.colors, "black", "navy"], strict=False))
    for (scatter, *lines), derivative in zip(axes, ("dQ/dθ", "du*/dθ"), strict=True):
        for name in names:
            selected = [row for row in rows if (row.derivative, row.method) == (derivative, name)]
            style = {"color": colors[name], "marker": "o", "markersize": 4}
            errors = np.maximum([row.error for row in selected], 1e-16)
            scatter.loglog(
                [1e6 * row.seconds for row in selected], errors, ls="", **style, label=name
            )
            sweeps = (
                {row.horizon: 1e6 * row.seconds for row in selected if row.parameters == SIZES[0]},
                {
                    row.parameters: 1e6 * row.seconds
                    for row in selected
                    if row.horizon == HORIZONS[0]
                },
            )
            for line, times in zip(lines, sweeps, strict=True):
                line.loglog(list(times), list(times.values()), **style)
        scatter.set(xlabel="µs, at all sizes", ylabel=f"relative error of {derivative}")
        lines[0].set(xlabel=f"horizon, with {SIZES[0]} parameters", ylabel="µs")
        lines[1].set(xlabel=f"parameters, at a horizon of {HORIZONS[0]}", ylabel="µs")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def main():
    parser, parts = (
        argparse.ArgumentParser(description=__doc__),
        ["horizon", "parameters", "profit"],
    )
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--plot", metavar="FILE")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    parts = arguments.parts or parts
    grid = [(horizon, SIZES[0]) for horizon in HORIZONS if "horizon" in parts]
    grid += [(HORIZONS[0], size) for size in SIZES if "parameters" in parts]
    if grid:
        print("| Derivative | Horizon | Parameters | Method | Error | µs |\n" + "| --- " * 6 + "|")
        rows = [row for sizes in dict.fromkeys(grid) for row in measure(*sizes)]
        if arguments.plot:
            plot(rows, arguments.plot)
    if "profit" in parts:
        print("\n| Method | Profit before | Profit learned |\n" + "| --- " * 3 + "|")
        for method in (methods.Lagrangian(), methods.Smoothed(), *APPROXIMATE):
            learned_profit(method)


if __name__ == "__main__":
    main()

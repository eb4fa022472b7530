"""Hard small problems with known answers. Most share one compiled solve, through a switch."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxrl_mpc.solver import SolverOptions, Status, solve_nlp
from jaxrl_mpc.solver.nlp import WarmStart

INF = np.inf


def none(x):
    return []


@dataclasses.dataclass
class Problem:
    """Up to four variables, two equalities and two inequalities."""

    objective: Callable
    start: list
    answer: list | Status
    eq: Callable = none
    ineq: Callable = none
    lower: list | float = -INF
    upper: list | float = INF
    irregular: tuple[str, ...] = ()


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def square(x):
    return x @ x


SOLVABLE = {
    "no constraints": Problem(lambda x: rosenbrock(*x), [-1.2, 1], [1, 1]),
    "only equalities": Problem(jnp.sum, [3, 1], [-1, -1], eq=lambda x: [x @ x - 2]),
    "hock-schittkowski 71": Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        [1, 4.74299963, 3.82114998, 1.37940829],
        eq=lambda x: [x @ x - 40],
        ineq=lambda x: [25 - x[0] * x[1] * x[2] * x[3]],
        lower=1,
        upper=5,
    ),
    "equal bounds": Problem(
        square, [5, 5], [1, 2], lambda x: [x.sum() - 3], none, [1, -INF], [1, INF]
    ),
    "start outside the bounds": Problem(square, [-50, 50], [1, 2], lower=[1, 2], upper=[3, 4]),
    "duplicated constraints": Problem(
        square,
        [3, 1],
        [2, 0.5],
        eq=lambda x: [x[0] * x[1] - 1, 0.3 * (x[0] * x[1] - 1)],
        ineq=lambda x: [2 - x[0], 2 - x[0]],
        irregular=("licq",),
    ),
    "nan at trial points": Problem(lambda x: jnp.sum(x - jnp.log(x)), [10, 30], [1, 1]),
    "one variable huge": Problem(lambda x: rosenbrock(x[0] / 1e6, x[1]), [-1.2e6, 1], [1e6, 1]),
    "one variable tiny": Problem(
        lambda x: rosenbrock(x[0] * 1e6, x[1]), [-1.2e-6, 1], [5e-7, 0.25], upper=[5e-7, INF]
    ),
    "steep": Problem(lambda x: 1e14 * jnp.sum((x * x - 2) ** 2), [3, 1], [2**0.5] * 2),
    "steep only at the start": Problem(lambda x: jnp.sum(jnp.exp(x - 1) - x), [60, 3], [1, 1]),
    "maratos": Problem(lambda x: 2 * (x @ x - 1) - x[0], [0.8, 0.6], [1, 0], lambda x: [x @ x - 1]),
    # Wächter and Biegler's example, on which a line search without restoration jams.
    "needs restoration": Problem(
        lambda x: x[0],
        [-2, 3, 1],
        [1, 0, 0.5],
        eq=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        lower=[-INF, 0, 0],
    ),
    "zero jacobian at the start": Problem(jnp.sum, [0, 0], [-1, -1], lambda x: [x @ x - 2]),
    "concave": Problem(lambda x: -square(x), [0.1, -0.2], [1, -1], lower=-1, upper=1),
    "weakly active": Problem(
        square, [1, 1], [0, 0], lower=[0, -1], irregular=("strict_complementarity",)
    ),
    "from zero": Problem(
        lambda x: square(x - jnp.array([0.3, 0.8, -1])), [0, 0, 0], [0.3, 0.8, 0], lower=0
    ),
    "linear": Problem(
        lambda x: -x[0] - 2 * x[1],
        [0, 0],
        [3, 1],
        ineq=lambda x: [x[0] + x[1] - 4, x[0] + 3 * x[1] - 6],
        lower=0,
    ),
    "entropy": Problem(
        lambda x: x @ jnp.log(x / jnp.array([1, 2, 5])),
        [0, 0, 0],
        [0.125, 0.25, 0.625],
        lambda x: [x.sum() - 1],
        lower=0,
    ),
    "tiny start": Problem(
        lambda x: square(x - jnp.array([1, 3, 2])),
        [1e-9, 1e-9, 1],
        [2, 2, 2],
        lambda x: [x[0] - x[1]],
        lower=0,
    ),
    "held on a bound": Problem(
        lambda x: square(x + jnp.array([1, -2])),
        [0.5, 0.5],
        [0.7, 2],
        lambda x: [x[0] - 0.7],
        lower=[0.7, -5],
        irregular=("licq",),
    ),
    "flat": Problem(
        lambda x: (x[0] - 1) ** 2 + 0 * x[1], [3, 7], [1, 7], irregular=("second_order",)
    ),
}
# Each starts on a line of symmetry that leads to a saddle or a maximum. The answer is the value.
SADDLES = {
    "saddle": Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], [0]),
    "start at a maximum": Problem(lambda x: jnp.sum(jnp.cos(x)), [0, 0, 0, 0], [-4]),
    "bilinear": Problem(lambda x: x[0] * x[1], [0, 0], [-1], lower=-1, upper=1),
    "on a circle": Problem(lambda x: x[0], [1, 0], [-1], lambda x: [x @ x - 1]),
    "outside a disc": Problem(
        lambda x: square(x - jnp.array([0.5, 0])) + x[0] ** 2,
        [2, 0],
        [1],
        ineq=lambda x: [1 - x @ x],
    ),
    "shared supply": Problem(
        lambda x: -square(x), [1] * 4, [-16], ineq=lambda x: [x.sum() - 4], lower=0, upper=6
    ),
    "shallow": Problem(lambda x: 1e3 * x[0] ** 2 + 1e-2 * jnp.cos(x[1]), [1, 0], [-0.01]),
}
UNSOLVABLE = {
    "disjoint sets": Problem(
        square, [0, 0], Status.INFEASIBLE, ineq=lambda x: [x @ x - 1, 2 - x[0]]
    ),
    "parallel planes": Problem(
        square, [0, 0], Status.INFEASIBLE, lambda x: [x.sum() - 1, x.sum() - 2]
    ),
    "drifting": Problem(
        lambda x: x[0], [0, 0], Status.INFEASIBLE, lambda x: [x.sum() - 1, x.sum() - 2]
    ),
    "out of the box": Problem(
        square, [0, 0], Status.INFEASIBLE, lambda x: [x.sum() - 5], none, 0, 1
    ),
    "crossed bounds": Problem(square, [0, 0], Status.INFEASIBLE, lower=[0, 2], upper=1),
    "kink": Problem(lambda x: jnp.abs(x[0] - 0.3) + x[1] ** 2, [1, 1], Status.STALLED),
    "ray": Problem(lambda x: -x[0], [0, 0], Status.UNBOUNDED, lambda x: [x[0] - x[1]], lower=0),
    "hilltop": Problem(lambda x: -square(x), [1, 0], Status.UNBOUNDED),
    "start on a hilltop": Problem(lambda x: -square(x), [0, 0], Status.UNBOUNDED),
    "nan at the start": Problem(lambda x: jnp.sum(jnp.log(x)), [-1, 3], Status.NON_FINITE),
    "wall of nan": Problem(lambda x: x[0] + x[0] ** 2.5, [1], Status.NON_FINITE),
}
PROBLEMS = SOLVABLE | SADDLES | UNSOLVABLE


def padded(problem):
    """Pad a problem to six variables, two equalities and two inequalities. Spares end at zero."""

    def functions(x):
        used, spare = x[: len(problem.start)], x[len(problem.start) :]
        eq, ineq = problem.eq(used), problem.ineq(used)
        return (
            problem.objective(used) + spare @ spare,
            jnp.array([*eq, *x[4 + len(eq) :]]),
            jnp.array([*ineq, -1.0, -1.0][:2]),
        )

    return functions


def part(place):
    branches = [lambda x, p=problem: padded(p)(x)[place] for problem in PROBLEMS.values()]
    return lambda x, p: p[1][1 + place] * jax.lax.switch(p[0], branches, x / p[1][0])


OBJECTIVE, EQ, INEQ = part(0), part(1), part(2)
COLD = WarmStart(jnp.zeros(6), jnp.zeros(16), jnp.asarray(False))


class Units(NamedTuple):
    """Factors on the variables and on the functions."""

    x: np.ndarray = np.ones(6)
    objective: np.ndarray = np.ones(())
    eq: np.ndarray = np.ones(2)
    ineq: np.ndarray = np.ones(2)


def solve(name, warm_start=COLD, units=Units(), **changes):  # noqa: B008
    problem = dataclasses.replace(PROBLEMS[name], **changes)
    size = len(problem.start)

    def fill(values, rest):
        return units.x * np.concatenate([np.broadcast_to(values, size), np.full(6 - size, rest)])

    return solve_nlp(
        OBJECTIVE,
        fill(problem.start, 0.0),
        (jnp.asarray(list(PROBLEMS).index(name)), units),
        eq=EQ,
        ineq=INEQ,
        lower=fill(problem.lower, -INF),
        upper=fill(problem.upper, INF),
        warm_start=warm_start,
    )


@pytest.mark.parametrize("name", SOLVABLE)
def test_solves_and_reports_regularity(name):
    problem, solution = PROBLEMS[name], solve(name)
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.x[: len(problem.start)], problem.answer, 1e-6, 1e-9)
    for condition in ("licq", "second_order", "strict_complementarity"):
        assert getattr(solution.regularity, condition) == (condition not in problem.irregular)
    assert ("fails" in solution.message) == bool(problem.irregular)


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_failures_are_told_apart(name):
    solution = solve(name)
    assert solution.status == PROBLEMS[name].answer, solution.message
    assert not (solution.success or solution.warm_start.valid or solution.regularity.holds)


def random_units(seed):
    """One unit for all of a kind in the first draws, then one for each, from 1e-9 to 1e9."""
    if seed < 27:
        x, objective, rows = 10.0 ** (9 * (np.array(np.unravel_index(seed, (3, 3, 3))) - 1))
        return Units(np.full(6, x), np.array(objective), np.full(2, rows), np.full(2, rows))
    rng = np.random.default_rng(seed)
    return Units(*(np.asarray(10 ** rng.uniform(-9, 9, shape)) for shape in (6, (), 2, 2)))


# The others are badly scaled to begin with, or have many answers.
ORDINARY = sorted(
    set(SOLVABLE) - {"flat", "steep", "one variable huge", "one variable tiny", "tiny start"}
)
# In these problems the start gives no hint of the units, or a local minimum of the violation lies
# near the path. Each may fail for this many of the 60 random units, but never with a good status.
DELICATE = {"zero jacobian at the start": 28, "needs restoration": 12, "only equalities": 3}


@pytest.mark.parametrize("name", ORDINARY)
def test_the_answer_does_not_depend_on_the_units(name):
    problem, plain = PROBLEMS[name], solve(name)
    size, failures = len(problem.start), 0
    for seed in range(60):
        units = random_units(seed)
        found = solve(name, units=units)
        if name in DELICATE and not found.success:
            failures += 1
            continue
        assert found.success, (seed, found.message)
        np.testing.assert_allclose((found.x / units.x)[:size], problem.answer, 1e-5, 1e-6, seed)
        assert found.value / units.objective == pytest.approx(float(plain.value), 1e-7, 1e-7)
        if not problem.irregular:
            assert found.regularity.holds or seed >= 27, (seed, found.message)
            for kind, unit in (("eq", units.eq), ("ineq", units.ineq), ("lower", units.x)):
                actual, expected = (getattr(s, f"{kind}_multipliers") for s in (found, plain))
                np.testing.assert_allclose(actual * unit / units.objective, expected, 1e-5, 1e-5)
        again = solve(name, found.warm_start, units)
        assert again.success and again.iterations <= 1, seed
    assert failures <= DELICATE.get(name, 0)


def test_a_warm_start_follows_a_change_in_any_units():
    for seed in range(60):
        units = random_units(seed)
        before = solve("hock-schittkowski 71", units=units)
        found = solve("hock-schittkowski 71", before.warm_start, units, lower=1.01)
        expected = solve("hock-schittkowski 71", lower=1.01)
        assert found.success and found.iterations <= 4
        np.testing.assert_allclose(found.x / units.x, expected.x, atol=1e-6)


@pytest.mark.parametrize("name", ["parallel planes", "out of the box", "disjoint sets"])
def test_small_units_do_not_hide_that_a_problem_is_infeasible(name):
    for seed in range(60):
        assert solve(name, units=random_units(seed)).status == Status.INFEASIBLE, seed


@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left_for_a_minimum(name):
    for seed in (13, *range(20, 40)):
        units = random_units(seed)
        found = solve(name, units=units)
        assert found.success, (seed, found.message)
        assert found.value / units.objective == pytest.approx(SADDLES[name].answer[0], abs=1e-6)


def test_a_warm_start_at_a_maximum_is_left_too():
    at_top = dataclasses.replace(COLD, valid=jnp.asarray(True))
    assert solve("start at a maximum", at_top).value == pytest.approx(-4)


def test_violated_constraints_are_named():
    assert "Violated: eq[0] by 3." in solve("out of the box").message
    assert "Violated: ineq[1] by 1." in solve("disjoint sets").message
    assert "Violated: lower[1] by 1." in solve("crossed bounds").message


def test_multipliers_make_the_lagrangian_stationary():
    found = solve("hock-schittkowski 71")
    functions = padded(PROBLEMS["hock-schittkowski 71"])
    gradient, eq, ineq = jax.jit(jax.jacobian(functions))(found.x)
    total = gradient + found.eq_multipliers @ eq + found.ineq_multipliers @ ineq
    np.testing.assert_allclose(
        total - found.lower_multipliers + found.upper_multipliers, 0, atol=1e-8
    )
    assert found.value == pytest.approx(17.0140173, abs=1e-7)
    assert found.ineq_multipliers[0] > 0 and found.lower_multipliers[0] > 0


def test_a_pinned_variable_has_a_multiplier_on_one_side():
    found = solve("equal bounds")
    assert (found.lower_multipliers[0], found.upper_multipliers[0]) == pytest.approx((0, 2))


@pytest.mark.parametrize("name", ["hock-schittkowski 71", "duplicated constraints", "concave"])
def test_a_start_at_the_solution_takes_no_step(name):
    again = solve(name, solve(name).warm_start)
    assert again.success and again.iterations == 0 and not again.retried


def test_a_warm_start_follows_the_active_set():
    rng, warm = np.random.default_rng(0), COLD
    for _ in range(20):
        lower = rng.uniform(-2, 1, 2)
        upper = lower + rng.uniform(0, 2, 2)
        found = solve("start outside the bounds", warm, lower=lower, upper=upper)
        np.testing.assert_allclose(found.x[:2], np.clip(0, lower, upper), atol=1e-9)
        assert warm is COLD or found.iterations <= 2
        warm = found.warm_start


def test_a_bad_warm_start_is_retried_cold():
    bad = dataclasses.replace(COLD, variables=-jnp.ones(6), valid=jnp.asarray(True))
    found = solve("nan at trial points", bad)
    assert found.success and found.retried
    np.testing.assert_allclose(found.x[:2], 1)


def test_random_quadratic_programs_agree_with_scipy():
    def objective(x, p):
        return jnp.sum((p["root"] @ x) ** 2) / 2 + p["slope"] @ x

    def ineq(x, p):
        return p["rows"] @ x - 1

    rng, options = np.random.default_rng(1), SolverOptions(check_regularity=False)
    for _ in range(25):
        p = {
            "root": rng.normal(size=(9, 9)),
            "slope": 9 * rng.normal(size=9),
            "rows": rng.normal(size=(12, 9)),
        }
        found = solve_nlp(
            objective, rng.normal(size=9), p, ineq=ineq, lower=-1, upper=1, options=options
        )
        expected = scipy.optimize.minimize(
            lambda x, p=p: np.sum((p["root"] @ x) ** 2) / 2 + p["slope"] @ x,
            np.zeros(9),
            method="SLSQP",
            bounds=[(-1, 1)] * 9,
            constraints=scipy.optimize.LinearConstraint(p["rows"], ub=1),
            tol=1e-13,
        )
        assert found.success and found.regularity is None
        np.testing.assert_allclose(found.x, expected.x, atol=1e-4)


def test_pytrees_and_the_iteration_limit():
    def cost(x, p):
        return jnp.sum((x["flow"] - p["goal"]) ** 4) + x["level"] ** 2

    found = solve_nlp(
        cost,
        {"flow": np.zeros((1, 2)), "level": 3},
        {"goal": 4.0, "note": "not an array"},
        eq=lambda x, p: {"balance": x["level"] ** 3 - 1},
        upper={"flow": 2.0, "level": None},
        options=SolverOptions(max_iterations=2),
    )
    assert found.status == Status.MAX_ITERATIONS and found.iterations == 2
    assert found.x["flow"].shape == found.upper_multipliers["flow"].shape == (1, 2)
    assert "max_iterations" in found.message and "eq['balance'] by" in found.message


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve_nlp(lambda x, p: x, [1.0, 2.0]), "must return one number"),
        (lambda: solve_nlp(lambda x, p: x @ x, [1.0, 2.0], lower=[0, 0, 0]), "lower must be"),
        (lambda: solve_nlp(lambda x, p: x @ x, [1.0], warm_start=COLD), "another size"),
        (lambda: solve_nlp(lambda x, p: 0.0, jnp.zeros(0)), "no variables"),
        (lambda: SolverOptions(tolerance=0), "tolerance"),
        (lambda: SolverOptions(sensitivity="dense"), "sensitivity"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

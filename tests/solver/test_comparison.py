"""`compare_sensitivities`, on a problem whose solution is the logarithm of its parameter."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

from jaxrl_mpc import SolverOptions, sensitivities, solve_nlp
from jaxrl_mpc.sensitivities import Dense, Lagrangian, Sensitivity, compare_sensitivities

POINT = {"price": jnp.array([2.0, 9.0]), "unused": 1.0}


def solve(point, options, warm=None):
    def cost(x, price):
        return jnp.exp(x).sum() - price @ x

    return solve_nlp(
        cost, jnp.zeros(2), point["price"], upper=1.0, options=options, warm_start=warm
    )


def best(point, options):
    return solve(point, options).x


@dataclasses.dataclass(frozen=True)
class Halved(Sensitivity):
    def solve(self, system, point, target):
        return system.solve(point, target) / 2


@pytest.mark.slow
def test_every_shipped_method_is_compared_by_default():
    report = compare_sensitivities(best, POINT)
    exported = [getattr(sensitivities, name) for name in sensitivities.__all__]
    shipped = {
        item for item in exported if isinstance(item, type) and issubclass(item, Sensitivity)
    }
    assert {type(row.method) for row in report.rows} == shipped - {Sensitivity}
    for row in report.rows:
        assert row.error < (1e-3 if isinstance(row.method, sensitivities.Smoothed) else 1e-6)
        assert repr(row.method) in str(report)


def test_an_exact_reference_shows_errors_below_those_of_differences():
    right, wrong = compare_sensitivities(
        best, POINT, [Lagrangian(), Halved()], reference=Dense()
    ).rows
    assert right.error < 1e-10 and right.check.zero_groups == ("unused",)
    assert wrong.error == pytest.approx(0.5) and not wrong.check.passed


def test_a_reference_that_fails_is_refused():
    with pytest.raises(ValueError, match=r"the reference Dense.* no finite derivative"):
        compare_sensitivities(best, {"price": jnp.full(2, jnp.nan)}, [Dense()], reference=Dense())


def test_differences_iterate_although_the_methods_do_not():
    known = solve(POINT, SolverOptions()).warm_start
    [row] = compare_sensitivities(
        lambda point, options: solve(point, options, known).x,
        POINT,
        [Lagrangian()],
        options=SolverOptions(max_iterations=0),
    ).rows
    assert row.error < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("in_a_loop", [False, True])
def test_the_derivatives_time_holds_the_method_and_not_the_solve(in_a_loop, monkeypatch):
    """The clock counts: a solve takes 100 ticks, the method's preparation 7 and its solve 1."""
    clock = [0.0]

    def ticking(ticks, value):
        def tick(value):
            clock[0] += ticks
            return value

        return jax.pure_callback(tick, value, value, vmap_method="expand_dims")

    @dataclasses.dataclass(frozen=True)
    class Counted(Lagrangian):
        def remember(self, system):
            return ticking(7, system.point)

        def solve(self, system, point, target):
            return ticking(1, system.solve(system.memory, target))

    def function(point, options):
        def once(price):
            x = best({"price": price}, options)[0]
            return x + 0 * ticking(100, jax.lax.stop_gradient(x))

        return jax.lax.map(once, point["price"][None])[0] if in_a_loop else once(point["price"])

    monkeypatch.setattr("jaxrl_mpc.solver.derivatives.timing.perf_counter", lambda: clock[0])
    [row] = compare_sensitivities(function, POINT, [Counted()]).rows
    assert (row.seconds, row.derivative_seconds, row.derivative_spread) == (108, 8, 0)
    assert row.error < 1e-6

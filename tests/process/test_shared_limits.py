"""A limit on a sum of inputs, from either side."""

from dataclasses import replace

import numpy as np
import pytest

from jaxrl_mpc import Case, Input, Output, SharedLimit, State, initial_policy, solve_rto

# Each input would rather be 1, and the second costs three times as much to move.
BOILERS = Case(
    name="boilers",
    sample_time=1.0,
    states=[State("steam", start=5.0)],
    inputs=[Input(name, lower=0.0, upper=5.0, start=2.5) for name in "ab"],
    outputs=[Output("flow", noise=0.01)],
    step=lambda x, u, d, p: (x + u[0] + u[1]) / 2,
    measure=lambda x, u, d, p: x,
    profit=lambda y, u, d: -((u[0] - 1) ** 2) - 3 * (u[1] - 1) ** 2,
)


def limited(**sides):
    return replace(
        BOILERS, shared_limits=[SharedLimit("demand", weights={"a": 1, "b": 1}, **sides)]
    )


def test_a_lower_limit_holds_in_the_optimum_and_in_saturation():
    case = limited(lower=4.0, upper=6.0)
    target, _ = solve_rto(case, initial_policy(case), [])
    np.testing.assert_allclose(target.inputs, [2.5, 1.5], atol=1e-6)
    for wanted, total in (([0.0, 0.5], 4.0), ([5.0, 4.0], 6.0)):
        assert case.input_limits.saturate(np.array(wanted)).sum() == pytest.approx(total)


@pytest.mark.parametrize(
    ("sides", "complaint"),
    [({}, "needs a lower or an upper"), ({"lower": 5.5}, "starting inputs break the limit demand")],
)
def test_a_limit_that_cannot_be_meant_is_named(sides, complaint):
    with pytest.raises(ValueError, match=complaint):
        limited(**sides)

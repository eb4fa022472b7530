"""A textbook plant with default settings, against the steady optimum that SciPy found."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from jaxrl_mpc import LearningWarning, compare, evaluate, load_case, train, tuned_policy
from jaxrl_mpc.evaluation.verdict import comparison_warnings

pytestmark = [pytest.mark.slow, pytest.mark.thorough]

OPTIMUM, NOISE = -6210.38, 0.1


@pytest.fixture(scope="module")
def evaporator():
    return load_case("evaporator")


@pytest.fixture(scope="module")
def training(evaporator):
    with warnings.catch_warnings(action="ignore", category=LearningWarning):
        return train(evaporator)


@pytest.fixture(scope="module")
def comparison(evaporator, training):
    return compare(evaporator, {"learned": training.policy})


def test_the_learner_settles_on_the_limit_and_stops(training, comparison):
    figures = comparison.summary()
    assert figures["oracle"]["settled_profit"] == pytest.approx(OPTIMUM, rel=1e-4)
    assert figures["learned"]["settled_profit"] == pytest.approx(OPTIMUM, rel=0.005)
    assert figures["learned"]["settled_limit_violation"] < 2 * NOISE
    assert len(training.history) <= 10 and not any(r.failed_solves for r in training.history)
    assert max(r.max_limit_violation for r in training.history) < 6 * NOISE


def test_a_broken_limit_earns_no_credit(evaporator, comparison):
    nominal, oracle = (comparison.summary()[name] for name in ("nominal", "oracle"))
    assert nominal["profit"] > oracle["profit"] > nominal["credited_profit"]
    assert any("nominal settles" in text for text in comparison_warnings(evaporator, comparison))


def test_an_oracle_that_falls_short_gives_no_share(evaporator, comparison):
    short = replace(comparison, oracle_shortfall=(-7000.0, OPTIMUM))
    assert comparison.oracle_shortfall is None and short.gap_closed("learned") == [None]
    assert "steady optimum of -6210.38" in comparison_warnings(evaporator, short)[0]


def test_other_units_give_the_same_closed_loop(evaporator):
    """Pascals, mass fractions and millions."""
    of_x, of_u, of_y = np.array([0.01, 1e3]), np.array([1e3, 1e-3]), np.array([0.01, 1e3, 1e-6, 1])

    def converted(signals, factors, *names):
        pairs = zip(signals, factors, strict=True)
        return [replace(s, **{n: f * getattr(s, n) for n in names}) for s, f in pairs]

    other = replace(
        evaporator,
        states=converted(evaporator.states, of_x, "start"),
        inputs=converted(evaporator.inputs, of_u, "start", "lower", "upper"),
        outputs=converted(evaporator.outputs, of_y, "noise", "lower", "upper"),
        dynamics=lambda x, u, d, p: of_x * evaporator.dynamics(x / of_x, u / of_u, d, p),
        measure=lambda x, u, d, p: of_y * evaporator.measure(x / of_x, u / of_u, d, p),
        profit=lambda y, u, d: 1e-6 * evaporator.profit(y / of_y, u / of_u, d),
    )
    usual, scaled = (evaluate(case, tuned_policy(case)) for case in (evaporator, other))
    np.testing.assert_allclose(scaled.trajectory.inputs / of_u, usual.trajectory.inputs, rtol=2e-3)
    assert scaled.profit == pytest.approx(1e-6 * usual.profit, rel=1e-4)
    assert scaled.failed_solves == 0


def test_a_model_that_responds_the_wrong_way_is_mended():
    """The fermenter's lacks the substrate's inhibition, which is an effect of a state."""
    case = load_case("fermenter")
    assert compare(case, {"learned": train(case).policy}).gap_closed("learned")[0] > 0.98

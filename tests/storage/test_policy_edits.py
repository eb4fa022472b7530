"""A policy on an edited case is the right controller for it, or is refused with the edit named."""

import pickle
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxrl_mpc as j
from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.estimators.choice import estimator_for, learned_with
from jaxrl_mpc.estimators import EKF, MovingHorizon, Predictor

FORMING, DECAY = 0.013, 0.0053
# A learned correction of both outputs: its constant, then by the flow, by a and by a².
CORRECTION = np.array([[-0.02, -2e-4, 0.05, 0.1], [0.03, 1e-4, -0.04, 0.05]])


def dynamics(x, u, d, p):
    reaction = jnp.array([-p["forming"] * x[0], p["forming"] * x[0] - p["decay"] * x[1]])
    return u[0] / 6000 * (jnp.array([1.0, 0.0]) - x) + reaction


def reactor(
    *, start=60, upper=200, limit=0.62, price=10.0, money=1.0, forming=0.011, decay=DECAY, **more
):
    def given(*names):
        return {name: more.pop(name) for name in names if name in more}

    fields = {
        "name": "reactor",
        "sample_time": 30.0,
        "states": [j.State("a", start=0.5), j.State("b", start=0.3)],
        "inputs": [
            j.Input("flow", lower=20, upper=upper, start=start, **given("move_weight", "delay"))
        ],
        "outputs": [
            j.Output("a_out", noise=more.pop("noise", 0.005), upper=limit, **given("penalty")),
            j.Output("b_out", noise=0.005, **given("lower")),
        ],
        "parameters": {
            "forming": j.Parameter(forming, 0.001, more.pop("most", 0.05)),
            "decay": j.Parameter(decay, decay, decay),
        },
        "dynamics": dynamics,
        "measure": lambda x, u, d, p: x,
        "profit": lambda y, u, d: money * u[0] * (price * y[1] - 1.5),
    }
    return j.Case(**fields | more)


def at_rest(flow, forming=FORMING):
    a = flow / (flow + 6000 * forming)
    return np.array([a, forming * a / (flow / 6000 + DECAY)])


def corrected(x, flow):
    """The outputs that the policy has learned to expect, written about its own case's start."""
    away = x[0] - at_rest(60, 0.011)[0]
    return x + CORRECTION @ [1, flow - 60, away, away**2]


@pytest.fixture(scope="module")
def case():
    return reactor()


@pytest.fixture(scope="module")
def learned(case):
    gain = np.zeros((2, 4))
    gain[:, ::2] = CORRECTION[:, 2:]
    policy = j.tuned_policy(case).with_tuning(uncertainty=np.zeros(()))
    return policy.with_parameters(
        model={"forming": np.array(FORMING), "decay": np.array(DECAY)},
        output_modifier=CORRECTION[:, :2] * [[1, 180]],
        output_gain=gain,
    )


@pytest.fixture(scope="module")
def file(case, learned, tmp_path_factory):
    j.save_policy(path := tmp_path_factory.mktemp("edits") / "policy.json", case, learned)
    return path


@pytest.mark.parametrize("seed", range(3))
def test_after_random_edits_it_finds_the_optimum_of_what_it_has_learned(learned, file, seed):
    rng = np.random.default_rng(seed)
    ranges = {"start": (25, 90), "upper": (100, 300), "limit": (0.5, 0.7), "price": (7, 14)}
    edits = {name: rng.uniform(*span) for name, span in ranges.items()}
    edits |= {"money": 10 ** rng.uniform(-3, 3), "forming": rng.uniform(0.005, 0.03)}
    edited = reactor(**edits, noise=rng.uniform(0.001, 0.02))
    policy = j.load_policy(file, edited)
    assert jax.tree.all(jax.tree.map(np.array_equal, policy, checked(edited, learned)))
    for x, flow in zip(rng.random((3, 2)), rng.uniform(20, 200, 3), strict=True):
        found = Predictor(edited, policy, np.zeros(0)).outputs(x, np.array([flow]))
        np.testing.assert_allclose(found, corrected(x, flow), atol=1e-6)

    def outputs(flow):
        return corrected(at_rest(flow), flow)

    def excess(flow):
        return outputs(flow)[0] + policy.tuning.back_off[0] - edits["limit"]

    box = 20, edits["upper"] if excess(edits["upper"]) < 0 else brentq(excess, 20, edits["upper"])
    right = minimize_scalar(lambda u: u * (1.5 - edits["price"] * outputs(u)[1]), bounds=box).x
    target, solution = j.solve_rto(edited, learned, [])
    assert solution.success and target.inputs[0] == pytest.approx(right, abs=0.01)
    assert policy.measurement_noise[0] == edited.outputs[0].noise


@pytest.mark.parametrize(
    "edits",
    [
        {"money": 100.0},
        {"penalty": 5000.0, "noise": 0.02, "move_weight": 0.3},
        {"decay": 0.008, "lower": 0.1},
    ],
)
def test_an_untrained_policy_becomes_that_of_the_edited_case(case, edits):
    edited = reactor(**edits)
    found, right = (
        checked(edited, j.tuned_policy(case)),
        j.tuned_policy(edited, discount=design_of(case).discount),
    )
    found = found.with_tuning(probe=right.tuning.probe)  # Learning sets it anew.
    for (path, leaf), wanted in zip(
        *(jax.tree.leaves_with_path(found), jax.tree.leaves(right)), strict=True
    ):
        np.testing.assert_allclose(leaf, wanted, rtol=1e-9, err_msg=str(path))


def test_a_start_or_a_slack_bound_changes_no_setting_even_through_a_second_file(learned, tmp_path):
    edited = reactor(start=30, upper=170, forming=0.02)
    j.save_policy(tmp_path / "p.json", edited, learned)
    for policy in (j.load_policy(tmp_path / "p.json", case) for case in (edited, reactor())):
        for name in ("limit_penalty", "process_noise", "tuning"):
            assert jax.tree.all(
                jax.tree.map(np.array_equal, *(getattr(p, name) for p in (policy, learned)))
            )
    np.testing.assert_allclose(
        policy.parameters.output_modifier, learned.parameters.output_modifier
    )


@pytest.mark.parametrize(
    ("edits", "named"),
    [
        ({"dynamics": lambda *given: 1.01 * dynamics(*given)}, "`dynamics` was edited"),
        ({"measure": lambda x, u, d, p: x + 0.01}, "`measure` was edited"),
        ({"decay": 0.008}, "bounds of the parameter decay"),
        ({"most": 0.012}, "bounds of the parameter forming"),
        ({"delay": 30.0}, "inputs.flow.delay was 0.0 and is now 30.0"),
        ({"sample_time": 10.0}, "sample time is 30 s, not 10 s"),
    ],
)
def test_an_edit_that_voids_what_it_has_learned_is_named(learned, file, edits, named):
    edited = reactor(**edits, plant=j.Plant())
    for use in (
        lambda: j.load_policy(file, edited),
        lambda: j.evaluate(edited, learned),
        lambda: j.compare(edited, {"own": learned}),
        lambda: j.Controller(edited, learned),
        lambda: j.solve_rto(edited, learned, []),
        lambda: j.save_policy(file.with_name("other.json"), edited, learned),
    ):
        with pytest.raises(ValueError, match=named):
            use()


def test_a_correction_of_the_profit_follows_its_unit_but_no_other_price(case):
    policy = j.initial_policy(case).with_parameters(profit_gradient=np.array([0.4]))
    assert checked(reactor(money=100.0), policy).parameters.profit_gradient == pytest.approx(40)
    both = {"profit": lambda y, u, d: u[0] * (10 * y[1] + y[0] - 1.5)}
    for edits, named in ((both, "`profit` was edited"), ({"lower": 0.1}, "b_out lower")):
        with pytest.raises(ValueError, match=named):
            checked(reactor(**edits), policy)


def test_an_object_gets_the_checks_of_a_file(case, learned):
    broken = {
        "target_offset is not finite": learned.with_parameters(target_offset=np.array([np.nan])),
        "limit_penalty has the shape": replace(learned, limit_penalty=np.ones(3)),
        "discount": replace(learned, discount=np.array(1.5)),
    }
    for message, policy in broken.items():
        with pytest.raises(ValueError, match=message):
            j.evaluate(replace(case, plant=j.Plant()), policy)


def test_it_is_differentiated_on_an_edited_case_and_survives_pickling(learned):
    edited = reactor(start=30)

    def output(modifier):
        policy = pickle.loads(pickle.dumps(learned)).with_parameters(output_modifier=modifier)
        return Predictor(edited, policy, np.zeros(0)).outputs(np.ones(2), np.array([150.0]))[0]

    slopes = jax.jit(jax.grad(output))(learned.parameters.output_modifier)
    np.testing.assert_allclose(slopes, [[1, (150 - 60) / 180], [0, 0]])


def test_a_file_holds_the_estimator_or_asks_for_it(case, learned, tmp_path):
    class Own(EKF):
        pass

    def through_a_file(estimator):
        j.save_policy(tmp_path / "p.json", case, learned_with(learned, learned.origin, estimator))
        return j.load_policy(tmp_path / "p.json", case)

    window = MovingHorizon(5, {"b": (-np.inf, 0.9)}, j.SolverOptions(1e-6, 40))
    assert estimator_for(through_a_file(window)) == window
    assert estimator_for(through_a_file(window), EKF()) == EKF()
    with pytest.raises(ValueError, match="learned with the estimator Own"):
        j.Controller(case, through_a_file(Own()))


def test_parameters_that_the_cases_integrator_cannot_take_are_refused():
    fast = j.initial_policy(reactor(forming=0.6, most=1.0))
    with pytest.raises(
        ValueError, match=r"takes 4 RK4 steps per sample, and the policy's parameters need"
    ):
        checked(reactor(most=1.0), fast)


@pytest.mark.slow
def test_training_hands_on_its_calibration_and_its_estimator(case, tmp_path):
    fitted = j.Calibration(
        case="reactor",
        sample_time=30.0,
        parameters={"forming": 0.02, "decay": DECAY},
        process_noise={"a": 2e-3, "b": 1e-3},
        measurement_noise={"a_out": 0.01, "b_out": 0.003},
        **{"confidence": 0.95, "estimates": [], "converged": True, "mean_over": 30.0},
        logs=[],
        notes=[],
    )

    def second_order(x, u, d, p):
        return dynamics(x, u, d, p | {"forming": 0.04 * x[0]})

    stated = replace(case, plant=j.Plant(dynamics=second_order))
    calibrated, estimator = fitted.apply(stated), MovingHorizon(2)
    settings = j.TrainingSettings(episodes=1, steps=200, keep_best=False)
    with warnings.catch_warnings(action="ignore", category=j.LearningWarning):
        policy = j.train(calibrated, settings, estimator=estimator).policy
    j.save_policy(tmp_path / "p.json", calibrated, policy)
    reference = j.Controller(calibrated, replace(policy, origin=None), estimator=estimator)
    served = j.Controller(stated, tmp_path / "p.json")
    for y in np.random.default_rng(0).normal([0.5, 0.3], 0.004, (8, 2)):
        right = reference.step(y)
        assert served.step(y).inputs == pytest.approx(right.inputs, rel=1e-6)
    assert estimator_for(served.policy) == estimator

"""The update rules on made-up evidence, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pydantic
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from jaxrl_mpc import (
    Case,
    Input,
    Output,
    SharedLimit,
    State,
    TrainingSettings,
    initial_policy,
    load_case,
    tuned_policy,
)
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import Agent, SolveCounts, decide, start_loop
from jaxrl_mpc.exploration import HeldTargets, PublishedNoise
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.progress import WINDOW, Progress, stuck_parameters
from jaxrl_mpc.learning.rules import published
from jaxrl_mpc.learning.rules.published import nearest_semidefinite
from jaxrl_mpc.rl import LearningSignal
from jaxrl_mpc.rl.gauss_newton import Information, Prior, gauss_newton, log_evidence, transformed
from jaxrl_mpc.rules import Learner, LeastSquares

PAPER = TrainingSettings(preset="paper")
ALL, NONE = np.ones(4, bool), np.zeros(4, bool)


@jax.jit
def step_of(information, at_lower):
    prior, radius = Prior(np.zeros(4), np.ones(4)), np.full(4, 0.15)
    given = {"free": ALL, "at_lower": at_lower, "at_upper": NONE, "radius": radius}
    newton = gauss_newton(information.hessian, prior.precision, **given)
    return -transformed(newton, information.gradient)


def least_squares(seed, size):
    generator = np.random.default_rng(seed)
    rows, errors = 10 * generator.normal(size=(30, 4)), size * generator.normal(size=30)
    return rows, errors, Information(rows.T @ rows, rows.T @ errors)


@pytest.mark.parametrize("seed", range(5))
def test_step_solves_bounded_ridge_regression(seed):
    rows, errors, information = least_squares(seed, 1.0)
    at_lower = np.array([True, False, False, False])
    step = step_of(information, at_lower)
    bounds = (np.where(at_lower, 0, -np.inf), np.inf)
    exact = lsq_linear(
        np.vstack([rows, np.eye(4)]), np.append(-errors, np.zeros(4)), bounds, "bvls"
    )
    np.testing.assert_allclose(step, exact.x, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_long_steps_are_damped_and_still_descend(seed):
    rows, errors, information = least_squares(seed, 1e3)
    step = step_of(information, NONE)
    assert 0.02 < np.abs(step).max() <= 0.15
    assert np.linalg.norm(errors + rows @ step) < np.linalg.norm(errors)


@pytest.mark.parametrize("seed", range(3))
def test_priors_are_ranked_by_the_marginal_likelihood(seed):
    rows, errors, information = least_squares(seed, 3.0)
    offset, precisions = np.array([0.1, 0, -0.2, 0]), [np.ones(4), np.array([1e6, 1, 1e2, 1e-2])]
    found = [log_evidence(information, Prior(offset, precision), ALL) for precision in precisions]
    exact = [
        multivariate_normal(rows @ offset, np.eye(30) + rows / precision @ rows.T).logpdf(errors)
        for precision in precisions
    ]
    assert found[1] - found[0] == pytest.approx(exact[1] - exact[0], rel=1e-7)


def test_projection_is_the_nearest_semidefinite_matrix():
    matrix = np.random.default_rng(1).normal(size=(3, 3))
    nearest = np.asarray(nearest_semidefinite(jnp.asarray(matrix)))
    removed = nearest - (matrix + matrix.T) / 2
    # Moreau's decomposition: two orthogonal semidefinite parts.
    assert min(np.linalg.eigvalsh(nearest).min(), np.linalg.eigvalsh(removed).min()) > -1e-12
    assert np.sum(nearest * removed) == pytest.approx(0, abs=1e-12)


def paper_update(case, settings, td_error, optimizers=None):
    """A fast and a slow update for one transition whose dQ/dθ is all ones."""
    setup = TrainingSetup.of(case, settings, optimizers=optimizers)
    ones = jax.tree.map(lambda x: np.ones(x.shape), initial_policy(case).parameters.groups())
    experience = published._Experience(td_error, ones, np.array([77.0]), SolveCounts.zero())
    signal = LearningSignal(experience, True, td_error, 0)
    signals, algorithm = jax.tree.map(lambda x: np.array([x]), signal), setup.algorithm
    update = jax.jit(lambda learner: algorithm.end_episode(algorithm.update(learner, signals)))
    return update(setup.start()).policy


def test_published_step_sizes(reactor):
    start, policy = initial_policy(reactor).parameters, paper_update(reactor, PAPER, 2.0)
    theta = policy.parameters
    assert theta.value_bias == theta.profit_gradient[0] == pytest.approx(2e-2)
    np.testing.assert_allclose(theta.move_weight - start.move_weight, 2e-2)
    np.testing.assert_allclose(theta.target_weight - start.target_weight, 2e-6)
    assert theta.model["forming"] == pytest.approx(0.02 + 2e-6)
    assert not theta.gradient_schedule.any() and policy.anchor[0] == 77


def test_published_projections(reactor):
    theta = paper_update(reactor, PAPER, -1e6).parameters
    assert theta.move_weight[0, 0] == 0
    assert (theta.model["forming"], theta.model["decay"]) == (0.01, 0.001)


def test_optimizers_schedules_and_freezing_per_group(reactor):
    optimizers = {
        "value_bias": optax.adam(0.5),
        "profit_gradient": optax.linear_schedule(3.0, 0, 9),
    }
    frozen = PAPER.model_copy(update={"frozen": ("model",)})
    theta = paper_update(reactor, frozen, 2.0, optimizers).parameters
    assert theta.value_bias == pytest.approx(0.5)  # Adam's first step has the size of its rate.
    assert theta.profit_gradient[0] == pytest.approx(6.0)
    assert theta.model["forming"] == 0.02


def test_the_published_noise_never_breaks_the_gas_limits():
    case, scheme = load_case("gas-lift"), PublishedNoise()
    policy, greedy = initial_policy(case), np.array([2.5, 1.0, 4.0])

    def explore(noise):
        return scheme.action(case.model, policy, greedy, Clock(0, 0, None, noise, True))

    draws = np.random.default_rng(0).normal(size=(2000, scheme.draws(case.model)))
    actions = np.asarray(jax.jit(jax.vmap(explore))(draws))
    assert actions.min() >= 1 and actions.max() <= 5 and actions.sum(1).max() <= 7.5 + 1e-12
    assert actions.std(0).min() > 0.03


def test_probes_move_the_target_and_never_break_a_shared_limit():
    """The best inputs are a = 3 and b = 4.5, on the limit of their sum."""
    case = Case(
        name="pair",
        sample_time=1.0,
        states=[State("xa", start=4.5), State("xb", start=3.0)],
        inputs=[Input(n, lower=1.0, upper=6.0, start=s) for n, s in (("a", 4.5), ("b", 3.0))],
        outputs=[Output("ya", noise=0.1), Output("yb", noise=0.1)],
        shared_limits=[SharedLimit("supply", weights={"a": 1, "b": 1}, upper=7.5)],
        dynamics=lambda x, u, d, p: u - x,
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: -((y[0] - 4) ** 2) - (y[1] - 5.5) ** 2,
    )
    agent, policy = (
        Agent(case.model, exploration=HeldTargets(hold=1), plans=False),
        tuned_policy(case),
    )

    @jax.jit
    def target(step, exploring):
        clock = Clock(0, step, jax.random.key(0), np.zeros(2), exploring)
        loop = start_loop(agent, policy, case.start_inputs, np.zeros(0))
        return decide(agent, policy, loop, np.zeros(0), clock).target.inputs

    np.testing.assert_allclose(target(0, False), [3, 4.5], atol=1e-6)
    probes = np.array([target(step, True) for step in range(4)])
    assert probes.sum(1).max() <= 7.5 + 1e-6 and probes.std(0).min() > 0.03


def test_warnings_name_a_wide_spread_and_a_stuck_parameter(reactor):
    policy = tuned_policy(reactor)
    start = Progress.start(reactor, policy)
    noise = 200 * 10 * 0.005  # of the profit, at the model's best flow
    healthy = start._replace(td_spreads=np.full(WINDOW, noise))
    assert healthy.warnings(reactor, policy, []) == []
    model = policy.parameters.model | {"decay": np.array(1e-12)}
    learner = Learner(policy.with_parameters(model=model), {"model": True}, None, 1)
    stuck = stuck_parameters(reactor, LeastSquares(), learner)
    frozen = learner._replace(learnable={"model": True, "model.decay": False})
    assert stuck_parameters(reactor, LeastSquares(), frozen) == []
    wide, bound = healthy._replace(td_spreads=np.full(WINDOW, 50.0)).warnings(
        reactor, policy, stuck
    )
    assert f"spread is 50 where sensor noise explains {noise:.3g}" in wide
    assert "decay stuck" in bound


def test_unknown_groups_are_refused(reactor):
    with pytest.raises(pydantic.ValidationError, match="unknown parameter group 'R'"):
        TrainingSettings(step_sizes={"R": 1.0})
    with pytest.raises(ValueError, match="unknown parameter group 'R'"):
        TrainingSetup.of(reactor, TrainingSettings(frozen=["R"]))
    with pytest.raises(ValueError, match="unknown parameter group 'R'"):
        TrainingSetup.of(reactor, PAPER, optimizers={"R": optax.sgd(1.0)})

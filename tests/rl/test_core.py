"""`rl` on plain MPCs whose best parameters have a closed form."""

import equinox as eqx
import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrl_mpc import rl, solve_nlp, solve_ocp
from jaxrl_mpc.rl.lstd import LSTD, Samples

DISCOUNT, KEY = 0.9, jax.random.key(0)


def riccati(a):
    """Return P in the cost-to-go P·x² of x' = a·x + u, with the stage cost x² + u²."""
    return max(np.roots([DISCOUNT, 1 - DISCOUNT - DISCOUNT * a**2, -1]))


def mpc(theta, x, **given):
    """It looks one sample ahead, so it is optimal only with the right terminal cost."""
    return solve_ocp(
        lambda x, u, p: p["a"] * x + u,
        lambda x, u, k, _: x @ x + u @ u,
        x,
        theta,
        horizon=1,
        inputs=1,
        terminal_cost=lambda x, p: DISCOUNT * p["weight"] * x @ x,
        **given,
    )


def reset(key):
    return jax.random.normal(key, (1,))


def step(a, key, x, u):
    return a * x + u, x @ x + u @ u


def plant(a):
    return rl.Environment(reset, jax.tree_util.Partial(step, a))


def learn(a, size, noise, key):
    agent = rl.q_learning(mpc, discount=DISCOUNT, exploration=noise, slow={"weight": size})
    return rl.train(agent, plant(a), {"a": a, "weight": 0.2}, key, episodes=30, steps=25)


def test_lstd_finds_the_cost_to_go_and_other_numbers_compile_nothing(caplog):
    theta, log = learn(1.1, 0.5, 0.3, KEY)
    assert theta["weight"] == pytest.approx(riccati(1.1), rel=1e-6) and theta["a"] == 1.1
    assert log.cost.shape == log.td_error.shape == (30, 25) and not log.failed_solves.any()
    assert np.abs(log.td_error[-1]).max() < 1e-6 < 0.01 < np.abs(log.td_error[0]).max()
    with jax.log_compiles():
        theta, _ = learn(0.7, 0.8, 0.2, KEY)
    assert theta["weight"] == pytest.approx(riccati(0.7), rel=1e-6)
    assert not [record for record in caplog.records if "_train" in record.getMessage()]


def test_lstd_leaves_a_constant_alone_that_cancels_and_bounds_its_steps_at_one_state():
    def direction(gradient, slope):
        errors = gradient @ np.array([0.0, 40.0]) + 1e-3 * np.arange(len(gradient))
        sums = LSTD.none(2).adding(Samples(errors, gradient, slope), np.ones(len(errors), bool))
        return sums.direction(np.zeros(2), (np.full(2, -np.inf), np.full(2, np.inf)), True, 0.1)

    varying = np.column_stack([np.ones(20), np.linspace(0, 1, 20)])
    undiscounted = direction(varying, -varying * np.array([0.0, 1.0]))
    assert undiscounted[0] == 0 and -0.1 <= undiscounted[1] < -0.099
    assert np.abs(direction(np.ones((20, 2)), -np.ones((20, 2)))).max() <= 0.1 + 1e-12


@pytest.mark.slow
def test_each_member_of_a_sweep_equals_its_own_run():
    rng, keys = np.random.default_rng(0), jax.random.split(KEY, 64)
    given = rng.uniform(0.5, 1.2, 64), rng.uniform(0.1, 1, 64), rng.uniform(0.1, 0.5, 64), keys
    thetas, logs = jax.jit(jax.vmap(learn))(*given)
    for member in range(64):
        theta, log = learn(*(float(values[member]) for values in given[:3]), keys[member])
        assert thetas["weight"][member] == pytest.approx(float(theta["weight"]), rel=1e-8)
        np.testing.assert_allclose(logs.cost[member], log.cost, rtol=1e-7, atol=1e-10)
    frame = logs.to_frame("member").set_index(["member", "episode", "step"])
    assert frame.loc[(5, 2, 7), "cost"] == logs.cost[5, 2, 7]


def test_the_gradient_steps_are_the_papers_on_each_timescale():
    """Here Q = x² + u² + γ·weight·(a·x + u)², and the plant's state counts the samples."""
    env = rl.Environment(lambda key: jnp.ones(1), lambda key, x, u: (x + 1, x @ u))
    agent = rl.q_learning(
        mpc, discount=DISCOUNT, fast={"weight": 1e-3}, slow={"a": 1e-2}, step="gradient", batch=2
    )
    start = {"a": 0.5, "weight": 1.0}
    theta, log = rl.train(agent, env, start, KEY, episodes=1, steps=3, trace=True)

    def sample(x, acted_with, weight):
        u = -0.5 * x * DISCOUNT * acted_with / (1 + DISCOUNT * acted_with)
        value = (x + 1) ** 2 * (1 + 0.25 * DISCOUNT * weight / (1 + DISCOUNT * weight))
        reached = 0.5 * x + u
        error = x * u + DISCOUNT * value - (x**2 + u**2 + DISCOUNT * weight * reached**2)
        return error * np.array([1, DISCOUNT * reached**2, 2 * DISCOUNT * weight * reached * x])

    first = [sample(1, 1.0, 1.0), sample(2, 1.0, 1.0)]
    weight = 1 + 1e-3 * np.mean(first, axis=0)[1]
    rows = np.array([*first, sample(3, 1.0, weight)])
    np.testing.assert_allclose(log.td_error[0], rows[:, 0], rtol=1e-8)
    np.testing.assert_allclose(log.to_frame()["theta.weight"], [1, 1, weight], rtol=1e-9)
    assert theta["weight"] == pytest.approx(weight + 1e-3 * rows[2, 1], rel=1e-9)
    assert theta["a"] == pytest.approx(0.5 + 1e-2 * rows[:, 2].mean(), rel=1e-9)


@pytest.mark.slow
def test_a_network_learns_within_bounds_from_parallel_episodes():
    def with_network(theta, x, **given):
        return mpc({"a": theta["a"], "weight": theta["net"](jnp.ones(1))}, x, **given)

    net = eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, jax.nn.softplus, key=KEY)
    agent = rl.q_learning(
        with_network,
        discount=DISCOUNT,
        exploration=0.3,
        fast=0.3,
        lower={"a": 1.0},
        upper={"a": 1.1},
    )
    start = {"a": 1.05, "net": net}
    theta, log = rl.train(
        agent, plant(1.1), start, KEY, episodes=20, steps=20, parallel=4, trace=True
    )
    assert isinstance(theta["net"], eqx.nn.MLP) and theta["net"].activation is jnp.tanh
    assert theta["net"](jnp.ones(1)) == pytest.approx(riccati(1.1), rel=1e-3)
    assert log.cost.shape == (20, 4, 20) and len(set(log.cost[0, :, 0].tolist())) == 4
    assert log.theta["a"].max() <= 1.1 and theta["a"] == pytest.approx(1.1, abs=1e-3)


@pytest.mark.slow
def test_a_modifier_is_learned_through_the_target():
    """The plant's cost is least at u = 2. Only the target's problem reads the modifier."""

    def tracking(theta, x, **given):
        target = solve_nlp(lambda u, tilt: (u - 1) ** 2 + tilt * u, 0.0, theta["tilt"]).x
        return solve_ocp(
            lambda x, u, _: u,
            lambda x, u, k, _: (u[0] - target) ** 2,
            x,
            horizon=1,
            inputs=1,
            **given,
        )

    env = rl.Environment(reset, lambda key, x, u: (u, (u[0] - 2) ** 2 + 7))
    agent = rl.q_learning(tracking, discount=DISCOUNT, exploration=0.3)
    theta, _ = rl.train(agent, env, {"tilt": 0.0}, KEY, episodes=25, steps=20)
    assert theta["tilt"] == pytest.approx(-2, rel=1e-4)


@pytest.mark.slow
def test_the_policy_gradient_finds_the_best_gain_although_the_model_is_wrong():
    def noisy(key, x, u):
        return 1.1 * x + u + 0.3 * jax.random.normal(key, (1,)), x @ x + u @ u

    schedule = optax.adam(optax.linear_schedule(0.1, 0.0, 100))
    agent = rl.policy_gradient(mpc, discount=DISCOUNT, exploration=0.3, slow={"weight": schedule})
    start = {"a": 1.6, "weight": 2.0}
    theta, _ = rl.train(agent, rl.Environment(reset, noisy), start, KEY, episodes=100, steps=1000)

    def gain(a, weight):
        return a * DISCOUNT * weight / (1 + DISCOUNT * weight)

    assert gain(1.6, theta["weight"]) == pytest.approx(gain(1.1, riccati(1.1)), abs=0.04)


def limited(theta, x, **given):
    return mpc(theta, x, lower=-0.3, upper=0.5, state_upper=0.4, **given)


def test_exploration_keeps_the_hard_limits_and_a_failed_solve_teaches_nothing():
    """The cost equals the action, so the log shows it. From x = 2 the MPC is infeasible."""

    def shown(stuck, key, x, u):
        return jnp.where(stuck, 2.0, 0.2) * jnp.ones(1), u[0]

    def run(stuck):
        env = rl.Environment(
            jax.tree_util.Partial(first, stuck), jax.tree_util.Partial(shown, stuck)
        )
        return rl.train(agent, env, {"a": 1.0, "weight": 1.0}, KEY, episodes=2, steps=50)

    def first(stuck, key):
        return shown(stuck, key, None, jnp.zeros(1))[0]

    agent = rl.q_learning(
        limited,
        discount=DISCOUNT,
        exploration=1.0,
        slow={"weight": optax.adamw(0.1)},
        lower={"weight": 0.95},
        upper={"weight": 1.05},
    )
    theta, log = run(np.array(False))
    assert theta["weight"] in (0.95, 1.05)
    assert log.cost.min() == -0.3 and 0.1 < log.cost.max() <= 0.2 + 1e-8
    assert not log.failed_solves.any()
    theta, log = run(np.array(True))
    assert theta["weight"] == 1 and np.isnan(log.td_error).all() and log.failed_solves.all()
    assert np.all((log.cost >= -0.3) & (log.cost <= 0.5))


class Linear(gymnasium.Env):
    """Reuses its observation's buffer. Truncates after seven samples, or terminates after one."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, most=9.0, terminates=False):
        self.action_space = gymnasium.spaces.Box(-most, most, (1,), np.float64)
        self.x, self.terminates = np.zeros(1), terminates

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x[:], self.count = self.np_random.normal(), 0
        return self.x, {}

    def step(self, u):
        reward, self.count = -(self.x @ self.x + u @ u), self.count + 1
        self.x[:] = 1.1 * self.x + u
        return self.x, reward, self.terminates, self.count == 7, {}


@pytest.mark.slow
def test_the_same_agent_learns_from_a_gymnasium_reward():
    agent = rl.q_learning(mpc, discount=DISCOUNT, exploration=0.3, slow={"weight": 0.7})
    start = {"a": 1.1, "weight": 0.2}
    for env, weight in ((Linear(), riccati(1.1)), (Linear(terminates=True), 0.0)):
        theta, log = rl.train(agent, env, start, KEY, episodes=15, steps=25)
        assert theta["weight"] == pytest.approx(weight, abs=1e-4) and log.cost.shape == (15, 25)
    with pytest.raises(ValueError, match="give the MPC these bounds"):
        rl.train(agent, Linear(most=0.01), start, KEY, episodes=1, steps=25)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"slow": {"wieght": 0.5}}, "slow names 'wieght', but the floats of theta are"),
        ({"fast": -1.0}, "step size for fast"),
        ({"slow": {"a": optax.polyak_sgd()}}, "optimizer for slow a needs more than a gradient"),
        ({"lower": {"weight": 3.0}}, "weight must start within its bounds"),
        ({"discount": 1.5}, "discount must be"),
        ({"exploration": [0.1, 0.1]}, "does not fit 1 inputs"),
        ({"step": "newton"}, "step must be"),
        ({"mpc": lambda theta, x, **given: mpc(theta, x)}, r"must hand \*\*given on"),
        ({"mpc": lambda theta, x, **given: mpc(theta, x, **given).value}, "the whole plan"),
    ],
)
def test_bad_input_is_named(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        agent = rl.q_learning(**{"mpc": mpc, "discount": DISCOUNT} | given)
        rl.train(agent, plant(1.0), {"a": 1.0, "weight": 1.0}, KEY, episodes=1, steps=5)


def test_integers_in_place_of_floats_are_named():
    agent, start = rl.q_learning(mpc, discount=DISCOUNT), {"a": 1.0, "weight": 1.0}
    with pytest.raises(ValueError, match=r"write 1 as 1\.0"):
        rl.train(agent, plant(1.0), {"a": 1, "weight": 1}, KEY, episodes=1, steps=5)
    env = rl.Environment(lambda key: jnp.array([1]), plant(1.0).step)
    with pytest.raises(ValueError, match=r"reset gives a state of int64\[1\], but step"):
        rl.train(agent, env, start, KEY, episodes=1, steps=5)

"""The reactor as another program would simulate it, for `jaxrl-mpc run --plant`."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from scipy.linalg import expm

FORMING, DECAY, SAMPLE_TIME, VOLUME = 0.01, 0.004, 30.0, 100.0


class Reactor(gymnasium.Env):
    """The action is the flow. The observation is both outputs, then the coming sample's feed."""

    action_space = Box(20.0, 200.0, (1,), np.float64)
    observation_space = Box(-1.0, 2.0, (3,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.feed = np.array([0.5, 0.357]), 1.0
        return self.observe(), {}

    def step(self, action):
        dilution = action[0] / 60 / VOLUME
        rates = np.array([[-dilution - FORMING, 0], [FORMING, -dilution - DECAY]])
        rest = np.linalg.solve(rates, [-dilution * self.feed, 0])
        self.state = rest + expm(SAMPLE_TIME * rates) @ (self.state - rest)
        self.feed = np.clip(self.feed + self.np_random.normal(0, 0.01), 0.8, 1.2)
        return self.observe(), 0.0, False, False, {}

    def observe(self):
        return np.append(self.state + self.np_random.normal(0, 0.005, 2), self.feed)

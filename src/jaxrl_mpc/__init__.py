"""Real-time optimization and economic MPC that learn a plant's true optimum."""

"""Integration of a model, and of a simulated plant, over one sample."""

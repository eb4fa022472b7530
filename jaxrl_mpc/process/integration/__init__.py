"""How a model and a simulated plant are taken through a sample."""

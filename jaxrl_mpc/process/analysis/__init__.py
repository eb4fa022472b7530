"""Analysis of a model: its steady states, scales, sparsity and stiffness, and checks for faults."""

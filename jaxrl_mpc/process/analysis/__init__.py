"""What a model says of itself: rest points, scales, sparsity, stiffness and faults."""

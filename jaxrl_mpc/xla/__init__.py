"""All that exists only for XLA: the CPU's kernels, batching, small algebra, the compile cache."""

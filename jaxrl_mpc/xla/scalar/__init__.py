"""Rewrite a function of small arrays as straight-line scalar code that runs on SIMD lanes.

XLA gives each array result its own loop, and recomputes what the results have in common. For a
model's second derivatives, that costs many times the arithmetic itself.

`expansion` turns a traced function into a `graph` of scalar expressions. `lanes` merges the
expressions of identical blocks and evaluates them with `pointwise` kernels. `dependence` reads a
sparsity pattern from the same graph.
"""

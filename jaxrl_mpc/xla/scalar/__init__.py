"""Rewrite a function of small arrays as straight-line scalar code that runs on SIMD lanes.

XLA gives each array result its own loop and recomputes what the results share. On a model's second
derivatives that costs ten times the arithmetic, both to compile and to run.
"""

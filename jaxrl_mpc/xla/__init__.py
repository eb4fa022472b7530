"""Code that exists only to make XLA compile and run the solver quickly.

docs/performance.md lists what each part gains, and bench/tricks.py measures it.
"""

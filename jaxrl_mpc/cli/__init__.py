"""The command line. Commands import JAX only once they run, so that `--help` is quick."""

from jaxrl_mpc.cli.app import main

__all__ = ["main"]

"""The built-in cases, and the loading of a user's case from a file."""

from jaxrl_mpc.cases.loading import CASE_NAMES, load_case

__all__ = ["CASE_NAMES", "load_case"]

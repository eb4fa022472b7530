"""The built-in cases, and users' own."""

from jaxrl_mpc.cases.loading import CASE_NAMES, load_case

__all__ = ["CASE_NAMES", "load_case"]

"""Exploration schemes. Pass one as `train(..., exploration=)`, or subclass `Exploration`."""

from jaxrl_mpc.control.exploration import (
    Clock,
    Exploration,
    GaussianInputs,
    HeldTargets,
    PublishedNoise,
)

__all__ = ["Clock", "Exploration", "GaussianInputs", "HeldTargets", "PublishedNoise"]

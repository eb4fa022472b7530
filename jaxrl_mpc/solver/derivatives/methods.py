"""The shipped sensitivity methods, by their names on the command line."""

from jaxrl_mpc.solver.derivatives import approximations, sensitivity

METHODS: dict[str, type[sensitivity.Sensitivity]] = {
    "lagrangian": sensitivity.Lagrangian,
    "structured": sensitivity.Structured,
    "associative": sensitivity.Associative,
    "dense": sensitivity.Dense,
    "smoothed": sensitivity.Smoothed,
    "gauss-newton": approximations.GaussNewton,
    "last-step": approximations.LastStep,
    "iterative-adjoint": approximations.IterativeAdjoint,
    "jaxopt": sensitivity.Jaxopt,
}

"""Real-time optimization and economic MPC that learn a plant's true optimum."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrl_mpc.cases import load_case as load_case

# Names load on first use, so that `jaxrl-mpc --help` and a bare `solve_nlp` start quickly.
_EXPORTS = {
    "solver": ["SolverOptions", "check_gradients", "solve_nlp"],
    "process": [
        "Case",
        "Disturbance",
        "Input",
        "Output",
        "Parameter",
        "Plant",
        "SharedLimit",
        "State",
    ],
    "control": ["Policy", "initial_policy", "solve_enmpc", "solve_rto"],
    "learning": [
        "LearningWarning",
        "TrainingSettings",
        "compare",
        "evaluate",
        "learn",
        "td_errors",
        "train",
    ],
    "cases": ["load_case"],
    "logs": ["LogSettings", "calibrate", "read_log"],
    "storage": ["load_policy", "save_policy"],
    "deploy": ["Controller"],
}
_HOMES = {name: package for package, names in _EXPORTS.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrl_mpc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxrl_mpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)

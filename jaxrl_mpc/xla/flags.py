"""Options of XLA's CPU compiler. This file does not import JAX, which reads them once."""

from collections.abc import MutableMapping
from importlib.metadata import version


def quick_emitters(flags: str) -> dict[str, bool]:
    """The older of jaxlib 0.10's two code generators, unless the user's `flags` choose.

    It compiles a solver up to three times sooner, to code as fast. Later versions lack the option.
    """
    name = "xla_cpu_use_fusion_emitters"
    return {name: False} if version("jaxlib").startswith("0.10.") and name not in flags else {}


def choose_quick_emitters(environment: MutableMapping[str, str]) -> None:
    """For all that a process compiles."""
    flags = environment.get("XLA_FLAGS", "")
    for name in quick_emitters(flags):
        environment["XLA_FLAGS"] = f"{flags} --{name}=false".strip()

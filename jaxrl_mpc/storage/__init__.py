"""Policy files and run folders."""

from jaxrl_mpc.storage.policy_file import load_policy, save_policy

__all__ = ["load_policy", "save_policy"]

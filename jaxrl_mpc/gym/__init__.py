"""Cases as Gymnasium environments, and Gymnasium environments as plants. Needs the extra `gym`."""

try:
    import cloudpickle  # noqa: F401
    import gymnasium  # noqa: F401
except ImportError as error:
    raise ModuleNotFoundError("jaxrl_mpc.gym needs Gymnasium: install the extra `gym`") from error

from jaxrl_mpc.gym.case_env import CaseEnv
from jaxrl_mpc.gym.training import train_on_env

__all__ = ["CaseEnv", "train_on_env"]

"""The Stable-Baselines3 algorithms that recipes name, and the hyperparameters that they take."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN

from vmshare_env.checks import known, number, whole

ALGORITHM_CLASSES: dict[str, Any] = {"ppo": MaskablePPO, "a2c": A2C, "dqn": DQN}
_RESERVED = {"policy", "env", "policy_kwargs", "seed", "tensorboard_log", "_init_setup_model"}


def check_hyperparameters(algorithm: str, hyper: Mapping[str, Any], own_names: Sequence[str]) -> None:
    """Refuse a name that is neither the algorithm's nor in `own_names`, and a number of the wrong kind."""
    parameters = inspect.signature(ALGORITHM_CLASSES[algorithm]).parameters
    names = [*own_names, *(name for name in parameters if name not in _RESERVED)]
    known(f"{algorithm} hyperparameter", hyper, names)
    for name in hyper.keys() & parameters.keys():
        default = parameters[name].default
        if type(default) is int and name != "train_freq":
            least = 1 if name in ("n_steps", "n_epochs", "batch_size") else -1
            whole(name, hyper[name], least)
        elif type(default) is float:
            number(name, hyper[name])

"""Load a trained policy: a user's run, or one that ships with the package. Importing this needs no torch."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vmshare_env.checks import known, needs_extra
from vmshare_env.model.presets import PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.envs.inputs import observation_changers
from vmshare_train.learning.recipe import most_similar_id

if TYPE_CHECKING:
    from vmshare_train.learning.stored_policy import StoredPolicy

PRETRAINED = Path(__file__).with_name("pretrained")


def load_policy(folder: str | Path, env: Any) -> "StoredPolicy":
    """The policy that `vmshare train` stored in `folder`, as an agent.

    Args:
        folder: the run's folder, which holds `run.json` and `policy.safetensors`.
        env: the environment to play in, its id, or its `Scenario`.

    Returns:
        An agent with Stable-Baselines3's `predict`. It takes its likeliest action; its `sampling()` draws them.

    Raises:
        FileNotFoundError: if `folder` holds no run.
        ValueError: if the run is damaged, or its network does not fit `env`.
    """
    with needs_extra("train"):
        from vmshare_train.learning.stored_policy import StoredPolicy

    if changers := observation_changers(env):
        warnings.warn(f"the policy reads raw observations: play it without {', '.join(changers)}", stacklevel=2)
    return StoredPolicy(Path(folder), env)


def pretrained(env: Any, trained_on: str | None = None) -> "StoredPolicy":
    """A trained policy that ships with the package, as an agent.

    Args:
        env: the environment to play in, its id, or its `Scenario`.
        trained_on: the id whose policy to load. By default, the id most like `env`.

    Returns:
        An agent like that of `load_policy`.

    Raises:
        ValueError: if the id is unknown, or its policy does not fit `env`.
    """
    if trained_on is None:
        trained_on = most_similar_id(Scenario.of(env))
    known("environment id", [trained_on], PRESETS)
    return load_policy(PRETRAINED / trained_on, env)

"""Load a trained policy: a user's run, or one that ships with the package. Importing this needs no torch."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from vmshare_baselines.agents.base import check_raw_observations
from vmshare_env.checks import known, needs_extra
from vmshare_env.model.given_env import played_scenario
from vmshare_env.model.presets import PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.learn.generalist.agent import ANY, Generalist, holds_generalist
from vmshare_train.store.identity import market_key

if TYPE_CHECKING:
    from vmshare_train.learn.stored_policy import StoredPolicy

PRETRAINED = Path(__file__).with_name("pretrained")


def load_policy(folder: str | Path, env: Any) -> "StoredPolicy | Generalist":
    """The policy that `vmshare train` or `vmshare train-generalist` stored in `folder`, as an agent.

    Args:
        folder: the run's folder, which holds its settings as JSON and its weights as safetensors.
        env: the environment to play in, its id, or its `Scenario`.

    Returns:
        An agent with Stable-Baselines3's `predict`. It takes its likeliest action; its `sampling()` draws them.

    Raises:
        FileNotFoundError: if `folder` holds no run.
        ValueError: if the run is damaged, its network does not fit `env`, or `env` has a wrapper that changes the
            market or the observations.
    """
    scenario = played_scenario(env)
    check_raw_observations(env)
    if holds_generalist(Path(folder)):
        return Generalist(Path(folder), scenario)
    with needs_extra("train"):
        from vmshare_train.learn.stored_policy import StoredPolicy

    return StoredPolicy(Path(folder), scenario)


def pretrained(env: Any, trained_on: str | None = None) -> "StoredPolicy | Generalist":
    """A trained policy that ships with the package, as an agent.

    Args:
        env: the environment to play in, its id, or its `Scenario`.
        trained_on: the id whose policy to load, or "any" for the generalist, which needs no torch. By default, an
            unchanged id gets its own policy, and every other market the generalist.

    Returns:
        An agent like that of `load_policy`.

    Raises:
        ValueError: if the id is unknown, or its policy does not fit `env`.
    """
    if trained_on is None:
        trained_on = unchanged_id(played_scenario(env)) or ANY
    known("environment id", [trained_on], [*PRESETS, ANY])
    return load_policy(PRETRAINED / trained_on, env)


def unchanged_id(scenario: Scenario) -> str | None:
    """The id whose market this is, by the settings in effect. `actions` and `split` do not count."""
    if scenario.has_user_code:
        return None
    key = market_key(scenario, ignore=["actions"])
    return next((env_id for env_id in PRESETS if market_key(Scenario(env_id), ignore=["actions"]) == key), None)

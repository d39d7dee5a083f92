"""The settings of a training run."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vmshare_env.checks import MAX_SEED, choice, known, needs_extra, number, positive, whole
from vmshare_env.demand.recorded import Trace
from vmshare_env.model.scenario import Scenario
from vmshare_train.io.schema import check_schema

_TABLE = tomllib.loads(Path(__file__).with_name("hyperparameters.toml").read_text())

ALGORITHMS = ("ppo", "a2c", "dqn")
NETWORKS = ("worth", "station", "mlp")
OWN_HYPERPARAMETERS = (*_TABLE["all"], "forecast", "fitting")

_STATIONS_IN_A_BATCH = 1280
_FEWEST_ENVS = 8

_STORED_HYPER = {
    **dict.fromkeys(("steps", "n_envs", "hidden", "history", "learning_rate", "gamma"), float),
    "shaping": bool,
}
_STORED = {"algorithm": str, "network": str, "seed": int, "hyper": _STORED_HYPER}


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    network: str
    seed: int
    hyper: Mapping[str, Any]

    @classmethod
    def build(
        cls,
        scenario: Scenario,
        algorithm: str = "ppo",
        network: str | None = None,
        seed: int = 0,
        hyper: Mapping[str, Any] | None = None,
    ) -> "Recipe":
        algorithm = choice("algorithm", algorithm, ALGORITHMS)
        usual_network = "mlp"
        if algorithm == "ppo":
            usual_network = "station" if _needs_frames(hyper or {}) else "worth"
        network = choice("network", network or usual_network, NETWORKS)
        if network != "mlp" and algorithm != "ppo":
            raise ValueError(f'the {network} network trains with ppo; {algorithm} needs network "mlp"')
        if algorithm == "dqn" and scenario.actions.name != "flat":
            raise ValueError('dqn needs actions="flat"')
        chosen = _TABLE["all"] | _TABLE[algorithm]
        if network != "mlp":
            chosen |= _network_defaults(network, scenario)
        return cls(algorithm, network, seed, chosen).with_options(hyper=hyper)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Recipe":
        """A stored recipe, which may have been edited."""
        known("key of the recipe", data, _STORED)
        check_schema(data, _STORED, "recipe")
        choice("algorithm", data["algorithm"], ALGORITHMS)
        choice("network", data["network"], NETWORKS if data["algorithm"] == "ppo" else ["mlp"])
        return cls(**data).with_options()

    def with_options(
        self,
        algorithm: str | None = None,
        network: str | None = None,
        seed: int | None = None,
        hyper: Mapping[str, Any] | None = None,
    ) -> "Recipe":
        """This recipe with what the user typed on top. No default enters, so a stored one outlives our changes."""
        chosen = dict(self.hyper)
        for name, value in (hyper or {}).items():
            # JSON reads 1e3 as a float, which Stable-Baselines3 cannot count with.
            is_count = isinstance(value, float) and value.is_integer()
            chosen[name] = int(value) if is_count else value
        for name in "steps", "n_envs", "hidden", "history":
            chosen[name] = whole(name, chosen[name], 1)
        positive("learning_rate", chosen["learning_rate"])
        number("gamma", chosen["gamma"], 0, 1)
        for name in "shaping", "forecast", "typical_money":
            if not isinstance(chosen.get(name, True), bool):
                raise ValueError(f"{name} must be true or false, not {chosen[name]!r}")
        if (network or self.network) == "worth":
            number("fitting", chosen.get("fitting"), 0, 1)
            if _needs_frames(chosen):
                raise ValueError('history, shaping=false and typical_money=false need the network "station" or "mlp"')
        elif "fitting" in chosen:
            raise ValueError('fitting needs the network "worth"')
        seed = whole("seed", self.seed if seed is None else seed, 0, MAX_SEED)
        return Recipe(algorithm or self.algorithm, network or self.network, seed, chosen)

    @property
    def typical_money(self) -> bool:
        """Recipes of the first release lack this entry, and count money in `max_bid`."""
        return bool(self.hyper.get("typical_money", False))

    @property
    def fitted_steps(self) -> int:
        """The steps of fitted value iteration. They are all the steps if the rest would not fill one PPO rollout."""
        hyper = self.hyper
        fitted = int(hyper.get("fitting", 0) * hyper["steps"])
        is_short = fitted > 0 and hyper["steps"] - fitted < hyper["n_envs"] * hyper["n_steps"]
        return hyper["steps"] if is_short else fitted

    @property
    def method(self) -> str:
        """What trains the policy: "fvi" for fitted value iteration, the algorithm's name, or both as in "fvi+ppo"."""
        if self.fitted_steps == self.hyper["steps"]:
            return "fvi"
        return f"fvi+{self.algorithm}" if self.fitted_steps else self.algorithm

    def check(self) -> None:
        """Fail now if torch is missing, or if Stable-Baselines3 does not know a hyperparameter."""
        with needs_extra("train"):
            from vmshare_train.learning.model import check_hyperparameters

        check_hyperparameters(self)


def _needs_frames(hyper: Mapping[str, Any]) -> bool:
    """Whether these ask for a way of training that the worth network does not have."""
    return hyper.get("history", 1) != 1 or False in (hyper.get("shaping"), hyper.get("typical_money"))


def _network_defaults(network: str, scenario: Scenario) -> dict[str, Any]:
    is_recorded = isinstance(scenario.demand, Trace) or (scenario.demand.travels and scenario.demand.recorded_days)
    block = "trace" if is_recorded and scenario.lookahead > 0 else most_similar_id(scenario)
    defaults: dict[str, Any] = _TABLE[network]["all"] | _TABLE[network][block]
    if network == "worth":
        envs = min(defaults["n_envs"], max(_STATIONS_IN_A_BATCH // scenario.stations, _FEWEST_ENVS))
        shrunk = {name: defaults[name] * envs // defaults["n_envs"] for name in ("steps", "batch_size")}
        defaults |= {**shrunk, "n_envs": envs}
    return defaults


def most_similar_id(scenario: Scenario) -> str:
    if scenario.lookahead == 0:
        return "VMShareBlind-v0"
    if scenario.demand.travels:
        return "VMShareRoad-v0"
    if not scenario.costs.are_equal:
        return "VMShareCity-v0"
    if scenario.demand.period or not scenario.costs.are_free:
        return "VMShareDynamic-v0"
    return "VMSharePUFF-v0" if scenario.auction == "puff" else "VMShare-v0"

"""The settings of a training run."""

import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vmshare_env.checks import MAX_SEED, choice, known, needs_extra, number, positive, whole
from vmshare_env.demand.recorded import Trace
from vmshare_env.model.scenario import Scenario
from vmshare_train.io.schema import check_schema
from vmshare_train.learning.fvi.learner import FviLearner, is_beyond_fvi
from vmshare_train.learning.learner import BuiltInLearner, Hyper
from vmshare_train.learning.sb3.learner import MlpLearner
from vmshare_train.learning.station.learner import StationLearner

_TABLE = tomllib.loads(Path(__file__).with_name("hyperparameters.toml").read_text())

ALGORITHMS = ("ppo", "a2c", "dqn")
NETWORKS: dict[str, BuiltInLearner] = {
    "fvi": FviLearner(),
    "worth": FviLearner(),  # the name that it is stored under
    "station": StationLearner(),
    "mlp": MlpLearner(),
}
OWN_HYPERPARAMETERS = (*_TABLE["all"], "forecast", "fitting", "transit_and_budget")

_STORED_HYPER = {
    **dict.fromkeys(("steps", "n_envs", "hidden", "history", "learning_rate", "gamma"), float),
    "shaping": bool,
}
_STORED = {"algorithm": str, "network": str, "seed": int, "hyper": _STORED_HYPER}


@dataclass(frozen=True)
class Recipe:
    """All that decides a training's result, besides the scenario.

    Attributes:
        algorithm: "ppo", "a2c" or "dqn".
        network: "worth" (the fvi network), "station" or "mlp".
        seed: of the first weights and of the training episodes.
        hyper: every hyperparameter, by its name in `hyperparameters.toml` or in Stable-Baselines3.
    """

    algorithm: str
    network: str
    seed: int
    hyper: Hyper

    @classmethod
    def build(
        cls,
        scenario: Scenario,
        algorithm: str = "ppo",
        network: str | None = None,
        seed: int = 0,
        hyper: Hyper | None = None,
    ) -> "Recipe":
        """The default recipe for `scenario`, with `hyper` on top. By default PPO trains the fvi network."""
        usual_network = "mlp"
        if algorithm == "ppo":
            usual_network = "station" if is_beyond_fvi(hyper or {}) else "fvi"
        learner = _learner_named(network or usual_network, algorithm)
        if algorithm == "dqn" and scenario.actions.name != "flat":
            raise ValueError('dqn needs actions="flat"')
        defaults = _TABLE["all"] | _TABLE[algorithm] | _learner_defaults(learner, scenario)
        recipe = cls(algorithm, learner.name, seed, defaults).with_options(hyper=hyper)
        _warn_of_unused(recipe, hyper or {})
        return recipe

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Recipe":
        """Read and check a stored recipe, which a user may have edited."""
        known("key of the recipe", data, _STORED)
        check_schema(data, _STORED, "recipe")
        choice("algorithm", data["algorithm"], ALGORITHMS)
        suitable = [name for name, learner in NETWORKS.items() if data["algorithm"] in learner.algorithms]
        choice("network", data["network"], suitable)
        return cls(**data).with_options()

    def with_options(
        self,
        algorithm: str | None = None,
        network: str | None = None,
        seed: int | None = None,
        hyper: Hyper | None = None,
    ) -> "Recipe":
        """A checked copy with the given options replaced. No default is read, so a stored recipe keeps its values."""
        chosen = dict(self.hyper)
        for name, value in (hyper or {}).items():
            # JSON reads 1e3 as a float, which Stable-Baselines3 cannot count with.
            is_count = isinstance(value, float) and value.is_integer()
            chosen[name] = int(value) if is_count else value
        for name in "steps", "n_envs", "hidden", "history":
            chosen[name] = whole(name, chosen[name], 1)
        positive("learning_rate", chosen["learning_rate"])
        number("gamma", chosen["gamma"], 0, 1)
        for name in "shaping", "forecast", "typical_money", "transit_and_budget":
            if not isinstance(chosen.get(name, True), bool):
                raise ValueError(f"{name} must be true or false, not {chosen[name]!r}")
        algorithm = algorithm or self.algorithm
        learner = _learner_named(network or self.network, algorithm)
        learner.check(chosen)
        seed = whole("seed", self.seed if seed is None else seed, 0, MAX_SEED)
        return Recipe(algorithm, learner.name, seed, chosen)

    @property
    def learner(self) -> BuiltInLearner:
        """The learner that `network` names."""
        return NETWORKS[self.network]

    @property
    def typical_money(self) -> bool:
        """Whether money is counted in typical bids. A recipe without this entry counts it in `max_bid`."""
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
            from vmshare_train.learning.sb3.algorithms import check_hyperparameters

        check_hyperparameters(self.algorithm, self.hyper, OWN_HYPERPARAMETERS)


def _warn_of_unused(recipe: Recipe, given: Hyper) -> None:
    if "forecast" in given and recipe.network == "mlp":
        warnings.warn('forecast has no effect on the network "mlp": leave it out', stacklevel=3)
    for_ppo = [name for name in given if name not in OWN_HYPERPARAMETERS]
    if for_ppo and recipe.hyper.get("fitting") == 1:
        warnings.warn(f"fitting=1 leaves no steps to PPO, so there is no use for {', '.join(for_ppo)}", stacklevel=3)


def _learner_named(network: str, algorithm: str) -> BuiltInLearner:
    """The learner of a network's name, if `algorithm` can train it."""
    choice("algorithm", algorithm, ALGORITHMS)
    learner = NETWORKS[choice("network", network, NETWORKS)]
    if algorithm not in learner.algorithms:
        trainers = " or ".join(learner.algorithms)
        raise ValueError(f'the {network} network trains with {trainers}; {algorithm} needs network "mlp"')
    return learner


def _learner_defaults(learner: BuiltInLearner, scenario: Scenario) -> Hyper:
    """The learner's blocks of `hyperparameters.toml`, if it has any: the general one, then the scenario's."""
    is_recorded = isinstance(scenario.demand, Trace) or (scenario.demand.travels and scenario.demand.recorded_days)
    block = "trace" if is_recorded and scenario.lookahead > 0 else most_similar_id(scenario)
    blocks = _TABLE.get(learner.name, {})
    return learner.scaled_defaults(scenario, blocks.get("all", {}) | blocks.get(block, {}))


def most_similar_id(scenario: Scenario) -> str:
    """The registered id whose hyperparameters suit `scenario` best."""
    if scenario.lookahead == 0:
        return "VMShareBlind-v0"
    if scenario.move_budget is not None and scenario.move_budget < scenario.steps:
        return "VMShareBudget-v0"  # the only policy that paces a budget
    if scenario.demand.travels:
        return "VMShareRoad-v0"
    if not scenario.costs.are_equal:
        return "VMShareCity-v0"
    if scenario.demand.period or not scenario.costs.are_free:
        return "VMShareDynamic-v0"
    return "VMSharePUFF-v0" if scenario.auction == "puff" else "VMShare-v0"

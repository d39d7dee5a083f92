"""The built-in learners, and the settings of a training run. Reading one needs no torch."""

import inspect
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from gymnasium import spaces

from vmshare_env.checks import MAX_SEED, choice, fits, known, needs_extra, number, positive, whole
from vmshare_env.demand.recorded import Trace
from vmshare_env.model.scenario import Scenario
from vmshare_train.store.files import validated

Hyper = Mapping[str, Any]

DEFAULT_LEARNER = "fvi"
# Each built-in learner's algorithm and network.
LEARNERS = {
    "fvi": ("fvi", "fvi"),
    "ppo": ("ppo", "mlp"),
    "ppo-station": ("ppo", "station"),
    "ppo-mlp": ("ppo", "mlp"),
    "a2c": ("a2c", "mlp"),
    "dqn": ("dqn", "mlp"),
}

_TABLE = tomllib.loads(Path(__file__).with_name("hyperparameters.toml").read_text())
_FVI_NAMES = (*_TABLE["fvi"]["all"], "forecast", "transit_and_budget")
# The hyperparameters that do not go to Stable-Baselines3, by network.
OWN_NAMES = {
    "fvi": _FVI_NAMES,
    "station": (*_TABLE["sb3"], "forecast"),
    "mlp": (*_TABLE["sb3"], "forecast", "scaled"),
    "worth": (*_TABLE["sb3"], *_FVI_NAMES, "fitting"),
}
# Earlier releases stored the fvi network as "worth", and gave it to PPO after the share `fitting` of the steps.
_STORED_NETWORKS = {
    "fvi": ("fvi",),
    "fvi+ppo": ("fvi",),
    "ppo": ("mlp", "station", "worth"),
    "a2c": ("mlp",),
    "dqn": ("mlp",),
}
_RESERVED = ("policy", "env", "policy_kwargs", "seed", "tensorboard_log", "_init_setup_model")
_MAX_HIDDEN = 4096
_MAX_RATE = 1e30  # the optimiser's step must fit a float32
_STATIONS_IN_A_BATCH = 1280
_FEWEST_ENVS = 8
_MOVES_AHEAD = 8  # under a budget, the discount looks at least as far ahead as this many moves take


@dataclass(frozen=True)
class Recipe:
    """All that decides a training's result, besides the scenario.

    Attributes:
        algorithm: "fvi", "ppo", "a2c" or "dqn". A resumed run of an earlier release may have "fvi+ppo".
        network: "fvi", "station" or "mlp". A run of an earlier release may have "worth".
        seed: of the first weights and of the training episodes.
        hyper: every hyperparameter, by its name in `hyperparameters.toml` or in Stable-Baselines3.
    """

    algorithm: str
    network: str
    seed: int
    hyper: dict[str, Any]

    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    def __post_init__(self) -> None:
        choice("network", self.network, _STORED_NETWORKS[choice("algorithm", self.algorithm, _STORED_NETWORKS)])
        whole("seed", self.seed, 0, MAX_SEED)
        hyper = self.hyper
        for name in "steps", "n_envs", *(() if self.is_fvi else ["history"]):
            whole(name, hyper.get(name), 1)
        whole("hidden", hyper.get("hidden"), 1, _MAX_HIDDEN)
        positive("learning_rate", hyper.get("learning_rate"), _MAX_RATE)
        number("gamma", hyper.get("gamma"), 0, 1)
        number("fitting", hyper.get("fitting", 0), 0, 1)
        for name in "shaping", "forecast", "typical_money", "transit_and_budget", "scaled":
            if not isinstance(hyper.get(name, True), bool):
                raise ValueError(f"{name} must be true or false, not {hyper[name]!r}")

    @classmethod
    def build(
        cls,
        scenario: Scenario,
        algorithm: str | None = None,
        network: str | None = None,
        seed: int = 0,
        hyper: Hyper | None = None,
    ) -> "Recipe":
        """The default recipe for `scenario`, with `hyper` on top. With neither name, the learner is fvi."""
        learner = _learner_of(algorithm, network)
        algorithm, network = LEARNERS[learner]
        if algorithm == "dqn" and scenario.actions.name != "flat":
            raise ValueError('dqn needs actions="flat"')
        is_recorded = isinstance(scenario.demand, Trace) or (scenario.demand.travels and scenario.demand.recorded_days)
        block = "trace" if is_recorded and scenario.lookahead > 0 else most_similar_id(scenario)
        defaults = _TABLE[learner]["all"] | _TABLE[learner].get(block, {})
        defaults = _fvi_defaults(scenario, defaults) if network == "fvi" else _TABLE["sb3"] | defaults
        if network == "mlp":
            defaults["scaled"] = (hyper or {}).get("typical_money") is not False  # the scales are in typical bids
        return cls(algorithm, network, 0, defaults).with_options(seed=seed, hyper=hyper)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Recipe":
        """Read and check a stored recipe, which a user may have edited."""
        return validated(cls, data)

    def with_options(
        self,
        algorithm: str | None = None,
        network: str | None = None,
        seed: int | None = None,
        hyper: Hyper | None = None,
    ) -> "Recipe":
        """A checked copy with another seed or hyperparameters. The names, if given, must be those of its learner."""
        for option, given, own in ("algorithm", algorithm, self.algorithm), ("network", network, self.network):
            if given not in (None, own) and not (given == "fvi" and self.is_fvi):
                raise ValueError(f"the stored training has {option}={'fvi' if self.is_fvi else own}, not {given}")
        chosen = dict(self.hyper)
        for name, value in (hyper or {}).items():
            # JSON reads 1e3 as a float, which nothing can count with.
            is_count = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
            chosen[name] = int(value) if is_count else value
        return replace(self, seed=self.seed if seed is None else whole("seed", seed, 0, MAX_SEED), hyper=chosen)

    @property
    def is_fvi(self) -> bool:
        """Whether it has the fvi network, which trains by our own loop and not by Stable-Baselines3."""
        return self.network in ("fvi", "worth")

    @property
    def typical_money(self) -> bool:
        """Whether Stable-Baselines3's learners count money in typical bids, rather than in `max_bid`."""
        return bool(self.hyper.get("typical_money", False))

    @property
    def method(self) -> str:
        """What trains the policy: the algorithm, or "fvi+ppo" for the two stages of an earlier release."""
        if self.network != "worth" or not self._fitted_steps:
            return self.algorithm
        return "fvi" if self._fitted_steps == self.hyper["steps"] else "fvi+ppo"

    @property
    def _fitted_steps(self) -> int:
        """The steps of a "worth" recipe before PPO: all of them, if the rest would not fill one rollout."""
        hyper = self.hyper
        fitted = int(hyper.get("fitting", 0) * hyper["steps"])
        is_short = fitted > 0 and hyper["steps"] - fitted < hyper["n_envs"] * hyper.get("n_steps", 0)
        return hyper["steps"] if is_short else fitted

    def going_on_from(self, steps: int) -> "Recipe":
        """The recipe by which a run of this one trains on. An earlier release's learner goes on by fvi alone."""
        if self.network != "worth":
            return self
        hyper = {name: value for name, value in self.hyper.items() if name in _FVI_NAMES}
        if steps > self._fitted_steps:
            return Recipe("fvi+ppo", "fvi", self.seed, {**hyper, "shaping": True})
        return Recipe("fvi", "fvi", self.seed, hyper)

    def check(self, scenario: Scenario | None = None) -> None:
        """Fail now if torch is missing, a hyperparameter is unknown, or the data in `scenario` would be too large."""
        with needs_extra("train"):
            import torch  # noqa: F401
        defaults = _sb3_defaults(self.algorithm)
        own = OWN_NAMES["worth" if self.algorithm == "fvi+ppo" else self.network]
        known(f"{self.algorithm} hyperparameter", self.hyper, [*own, *defaults])
        for name in self.hyper.keys() & defaults.keys():
            if type(defaults[name]) is int and name != "train_freq":
                whole(name, self.hyper[name], 1 if name in ("n_steps", "n_epochs", "batch_size") else -1)
            elif type(defaults[name]) is float:
                number(name, self.hyper[name])
        if scenario:
            sizes = {name: self.hyper.get(name, 1) for name in ("n_envs", "n_steps", "buffer_size", "batch_size")}
            history = self.hyper.get("history", 1)
            kept = history * max(sizes["n_envs"] * sizes["n_steps"], sizes["buffer_size"], sizes["batch_size"])
            causes = " or ".join(f"{name}={size}" for name, size in {**sizes, "history": history}.items() if size > 1)
            fits("the observations kept", 4 * kept * spaces.flatdim(scenario.observation_space()), f"lower {causes}")


def hyperparameter_names(learner: str) -> list[str]:
    """The hyperparameters that a built-in learner takes."""
    algorithm, network = LEARNERS[learner]
    return [*OWN_NAMES[network], *_sb3_defaults(algorithm)]


def sb3_algorithm(name: str) -> Any:
    """Stable-Baselines3's class for an algorithm. Its PPO is the form that masks illegal actions."""
    with needs_extra("train"):
        from sb3_contrib import MaskablePPO
        from stable_baselines3 import A2C, DQN
    return {"ppo": MaskablePPO, "a2c": A2C, "dqn": DQN}[name]


def _sb3_defaults(algorithm: str) -> dict[str, Any]:
    """The arguments that a user may pass on to Stable-Baselines3, with their defaults there."""
    if "fvi" in algorithm:
        return {}
    parameters = inspect.signature(sb3_algorithm(algorithm)).parameters
    return {name: parameter.default for name, parameter in parameters.items() if name not in _RESERVED}


def _learner_of(algorithm: str | None, network: str | None) -> str:
    """The first learner that has the given names."""
    algorithms, networks = (dict.fromkeys(names) for names in zip(*LEARNERS.values(), strict=True))
    choice("algorithm", algorithm or DEFAULT_LEARNER, algorithms)
    choice("network", network or DEFAULT_LEARNER, networks)
    for learner, names in LEARNERS.items():
        if algorithm in (None, names[0]) and network in (None, names[1]):
            return learner
    suitable = " or ".join(sorted({names[1] for names in LEARNERS.values() if names[0] == algorithm}))
    raise ValueError(f"{algorithm} cannot train the {network} network: it needs the network {suitable}")


def _fvi_defaults(scenario: Scenario, defaults: dict[str, Any]) -> dict[str, Any]:
    """Adapt them to the market. A large one gets fewer copies and steps, so that a batch holds as many stations."""
    envs = min(defaults["n_envs"], max(_STATIONS_IN_A_BATCH // scenario.stations, _FEWEST_ENVS))
    adapted = defaults | {"steps": defaults["steps"] * envs // defaults["n_envs"], "n_envs": envs}
    if scenario.migration_time or scenario.move_budget is not None:
        adapted["transit_and_budget"] = True
    if scenario.move_budget is not None:
        # The rarer the moves, the longer each has to last.
        lasting = 1 - scenario.move_budget / scenario.horizon / _MOVES_AHEAD
        adapted["gamma"] = max(defaults["gamma"], round(lasting, 4))
    return adapted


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

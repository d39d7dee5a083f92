"""The raw results of an evaluation, as JSON too, and what they say of an agent's training."""

import base64
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from vmshare_baselines.protocol import EpisodeTotals, Service, Timeline
from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Ints, Moves, Records
from vmshare_env.checks import known
from vmshare_train.evaluate.result_types import TrainingFacts, TuningFacts
from vmshare_train.learn.fvi.inputs import REACH
from vmshare_train.learn.generalist.agent import ANY
from vmshare_train.learn.recipe import Recipe
from vmshare_train.store.files import validated


@dataclass
class OptimalReturns:
    """The hindsight optimum of an evaluation set, or the bound that stands in for it.

    Attributes:
        optimum: each episode's optimal return, of shape (episodes,).
        groups: a number for each episode. Episodes with the same one, as from one day, are resampled together.
        revenue_by_step: the mean revenue of each auction, less any fees for loans, of shape (horizon,).
    """

    optimum: Floats
    groups: Ints
    revenue_by_step: Floats

    def to_json(self) -> dict[str, Any]:
        return _as_lists(vars(self))

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "OptimalReturns":
        return cls(**_as_arrays(data))

    @classmethod
    def checked(cls, data: dict[str, Any], scenario: Scenario, episodes: int) -> "OptimalReturns":
        """`from_json`, for a file that may be damaged."""
        _check_like(data, vars(cls(np.zeros(episodes), np.arange(episodes), np.zeros(scenario.horizon))))
        return cls.from_json(data)


class _StoredOutcome(TypedDict):
    record: dict[str, Any]
    tuning: TuningFacts | None
    training: TrainingFacts | None
    play: NotRequired[str | None]
    shaping: NotRequired[bool | None]
    scores: NotRequired[list[tuple[float, float]]]
    caveats: NotRequired[list[str]]
    fork: NotRequired[bool]
    moves: NotRequired[str | None]


@dataclass
class Outcome:
    """One agent's play, with how it was tuned or trained."""

    record: EpisodeTotals
    tuning: TuningFacts | None = None
    training: TrainingFacts | None = None
    play: str | None = None  # "greedy" or "sampled", for an agent that can be either
    shaping: bool | None = False  # whether its training read the future of training episodes; None if unknown
    scores: list[list[float]] = field(default_factory=list)  # from `ScoreCallback`: steps, and the score then
    caveats: list[str] = field(default_factory=list)
    fork: bool = False  # whether it simulated ahead
    moves: str | None = None  # from `packed_moves`; None where a release stored none

    def to_json(self) -> dict[str, Any]:
        record = self.record
        totals = {name: value for name, value in vars(record).items() if name not in ("log", "tallied", "timeline")}
        parts = {"service": record.service, "timeline": record.timeline}
        totals |= {name: _as_lists(part._asdict()) for name, part in parts.items() if part}
        return {**vars(self), "record": _as_lists(totals)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Outcome":
        totals = _as_arrays(data["record"])
        service = totals.pop("service", None)
        timeline = totals.pop("timeline", None)
        record = EpisodeTotals(
            **totals,
            tallied=Service(**_as_arrays(service)) if service else None,
            timeline=Timeline(**_as_arrays(timeline)) if timeline else None,
        )
        return cls(**{**data, "record": record})

    @classmethod
    def checked(cls, data: dict[str, Any], scenario: Scenario, episodes: int) -> "Outcome":
        """`from_json`, for a file that may be damaged."""
        known("key", data, [one.name for one in fields(cls)])
        validated(_StoredOutcome, data)
        totals = vars(EpisodeTotals.empty(scenario, episodes))
        like = {name: np.array(value, float) for name, value in totals.items() if isinstance(value, np.ndarray | float)}
        service = [name for name in Service._fields if name != "remote" or "fees" in like]
        parts = {"service": dict.fromkeys(service, totals["cost"]), "timeline": totals["timeline"]._asdict()}
        _check_like(data["record"], like | {name: part for name, part in parts.items() if name in data["record"]})
        if data.get("moves") is not None:
            unpacked_moves(data["moves"], scenario, episodes)
        if (tuning := data["tuning"]) and not tuning["grid"].keys() <= tuning["chosen"].keys():
            raise ValueError("tuning.chosen lacks a setting of tuning.grid")
        if (training := data["training"]) and "recipe" in training:
            Recipe.from_json(training["recipe"])
            if "scenario" not in training:
                raise ValueError("training.scenario is missing")
        return cls.from_json(data)


@dataclass
class Replayed(Outcome):
    """An outcome, with what the replay of its moves showed. Both fields have an entry for each episode."""

    judged_moves: list[Records] = field(default_factory=list)
    own_metrics: dict[str, Floats] = field(default_factory=dict)


def packed_moves(record: EpisodeTotals) -> str:
    """The moves of a play as a short text. Its alphabet has no slash, which could be taken for a path."""
    assert record.log
    return base64.urlsafe_b64encode(zlib.compress(record.log.moves(slice(None)).astype("<u4").tobytes())).decode()


def unpacked_moves(text: str, scenario: Scenario, episodes: int) -> Moves:
    """The moves of `packed_moves`, of shape (steps, episodes, 2)."""
    try:
        moves = np.frombuffer(zlib.decompress(base64.urlsafe_b64decode(text)), "<u4")
    except (zlib.error, ValueError) as error:
        raise ValueError(f"moves cannot be decoded: {error}") from None
    if moves.size != 2 * scenario.steps * episodes or moves.max() >= scenario.stations:
        raise ValueError("moves must have two stations for each step of each episode")
    return moves.reshape(scenario.steps, episodes, 2)


def _check_like(data: Any, like: Mapping[str, Any]) -> None:
    """Refuse `data` unless it has just the keys of `like`, each with numbers of the same shape and kind."""
    if not isinstance(data, dict) or data.keys() != like.keys():
        raise ValueError(f"it must have {', '.join(like)}")
    for name, example in like.items():
        if isinstance(example, dict):
            _check_like(data[name], example)
        elif (found := np.array(data[name])).shape != example.shape or found.dtype.kind not in (
            "i",
            example.dtype.kind,
        ):
            raise ValueError(f"{name} must be numbers of the shape {example.shape}")


def _as_lists(fields: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in fields.items() if value is not None}
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in given.items()}


def _as_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}


OUR_NAMES = ("fvi", "ppo")  # rows that are labelled by their true method: "ppo" has stood for several
TRANSFER = "-transfer"  # ends the name of a learner's row where it trained on other markets


def method_of(run: TrainingFacts | None) -> str | None:
    """The `Recipe.method` of a training run, or None if it has no stored recipe."""
    return Recipe.from_json(run["recipe"]).method if run and run.get("recipe") else None


def is_generalist(run: TrainingFacts | None) -> bool:
    """Whether the run trained on the family of markets, and not on one."""
    return run is not None and run.get("scenario", {}).get("id") == ANY


def label_of(name: str, seeds: Sequence[Outcome], names: Collection[str]) -> str:
    """What reports call an agent: the training method of "fvi" and "ppo", and any other agent's name.

    Where the generalist played as "pretrained", the label says so.

    Args:
        name: the agent's name.
        seeds: its outcomes, one for each training seed.
        names: the names of all agents. A method that equals another agent's name gets a suffix.
    """
    if name == "pretrained" and all(is_generalist(outcome.training) for outcome in seeds):
        return "pretrained (generalist)"
    learner = name.removesuffix(TRANSFER)
    if learner not in OUR_NAMES:
        return name
    label = joint_label(method_of(outcome.training) or learner for outcome in seeds) + name.removeprefix(learner)
    return f"{label} (as {name})" if label != name and label in names else label


def joint_label(labels: Iterable[str]) -> str:
    """One label for seeds or scenarios whose methods may differ, such as "fvi or fvi+ppo"."""
    return " or ".join(sorted(set(labels)))


def had_privileged_margins(run: TrainingFacts) -> bool:
    """Whether the run regressed on true margins beyond the lookahead of the scenario that it trained on."""
    if "fvi" not in (method_of(run) or ""):
        return False
    return run["scenario"]["lookahead"] < REACH or "incoming" in run.get("columns", ())

"""The raw results of an evaluation, and their conversion to and from JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_baselines.protocol.service import Service
from vmshare_baselines.protocol.timeline import Timeline
from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import known
from vmshare_train.evaluation.result_types import TrainingFacts, TuningFacts
from vmshare_train.io.storage import validated
from vmshare_train.learning.recipe import Recipe


@dataclass
class OptimalReturns:
    """The hindsight optimum of an evaluation set, or the bound that stands in for it.

    Attributes:
        optimum: each episode's optimal return, of shape (episodes,).
        groups: a number for each episode. Episodes with the same one, as from one day, are resampled together.
        revenue_by_step: the mean revenue of each auction, of shape (horizon,).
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
        parts = {"service": dict.fromkeys(Service._fields, totals["cost"]), "timeline": totals["timeline"]._asdict()}
        _check_like(data["record"], like | {name: part for name, part in parts.items() if name in data["record"]})
        if (tuning := data["tuning"]) and not tuning["grid"].keys() <= tuning["chosen"].keys():
            raise ValueError("tuning.chosen lacks a setting of tuning.grid")
        if (training := data["training"]) and "recipe" in training:
            Recipe.from_json(training["recipe"])
            if "scenario" not in training:
                raise ValueError("training.scenario is missing")
        return cls.from_json(data)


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
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in fields.items()}


def _as_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}

"""The raw results of an evaluation, and their conversion to and from JSON."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_baselines.protocol.service import Service
from vmshare_baselines.protocol.timeline import Timeline
from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluation.result_types import TrainingFacts, TuningFacts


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
        return {**vars(self), "record": _record_to_json(self.record)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Outcome":
        return cls(**{**data, "record": _record_from_json(data["record"])})


def _record_to_json(record: EpisodeTotals) -> dict[str, Any]:
    totals = {name: value for name, value in vars(record).items() if name not in ("log", "tallied", "timeline")}
    if service := record.service:
        totals["service"] = _as_lists(service._asdict())
    if timeline := record.timeline:
        totals["timeline"] = _as_lists(timeline._asdict())
    return _as_lists(totals)


def _record_from_json(data: dict[str, Any]) -> EpisodeTotals:
    totals = _as_arrays(data)
    service = totals.pop("service", None)
    timeline = totals.pop("timeline", None)
    return EpisodeTotals(
        **totals,
        tallied=Service(**_as_arrays(service)) if service else None,
        timeline=Timeline(**_as_arrays(timeline)) if timeline else None,
    )


def _as_lists(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in fields.items()}


def _as_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}

"""The series that charts draw: the course of an episode, and the score during training."""

from collections.abc import Mapping, Sequence

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_baselines.protocol.timeline import sampled_auctions, sampled_stations
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.outcomes import Outcome
from vmshare_train.evaluation.result_types import TimelineFacts
from vmshare_train.io.identity import TUNING_SEED
from vmshare_train.io.migration import is_same_tuning


def timeline_facts(
    eval_set: EvaluationSet, outcomes: Mapping[str, Sequence[Outcome]], best_unlearned: str
) -> TimelineFacts | None:
    """The course of an episode, for the agents whose stored play has it. None if `stay` is not among them."""
    timelines = {}
    for name, seeds in outcomes.items():
        recorded = [outcome.record.timeline for outcome in seeds if outcome.record.timeline]
        if len(recorded) == len(seeds):
            timelines[name] = recorded
    if "stay" not in timelines:
        return None
    returns = {name: np.mean([one.returns for one in seeds], axis=0) for name, seeds in timelines.items()}
    others = set(eval_set.baselines) - {best_unlearned, "cmap-tuned"}
    auctions = sampled_auctions(eval_set.scenario)
    stations = sampled_stations(eval_set.scenario)
    users = next(eval_set.each_episode()).users
    requested = []
    for auction in auctions:
        present = users[(users["start"] < auction) & (auction <= users["end"])]
        by_station = np.bincount(present["station"], present["vms"], eval_set.scenario.stations)
        requested.append(by_station[stations].astype(int).tolist())
    return {
        "auctions": auctions,
        "stations": stations.tolist(),
        "gain": {name: (so_far - returns["stay"]).tolist() for name, so_far in returns.items()},
        "requested": requested,
        "held": {name: seeds[0].held.tolist() for name, seeds in timelines.items() if name not in others},
    }


def score_curve(eval_set: EvaluationSet, outcome: Outcome) -> list[list[float]]:
    """Steps, and the score on tuning episodes then. It is empty if training recorded none on this market."""
    if outcome.scores:
        return [list(point) for point in outcome.scores]
    curve = outcome.training.get("tuning_curve") if outcome.training else None
    if not curve or not is_same_tuning(curve["key"], eval_set.scenario, curve["episodes"]):
        return []
    tuning_set = EvaluationSet(eval_set.scenario, curve["episodes"], TUNING_SEED, Purpose.TUNE)
    optimum = float(tuning_set.optimal_returns().optimum.mean())
    return [[steps, mean_return / optimum] for steps, mean_return in curve["returns"]] if optimum > 0 else []

"""Replay a market's stored moves, for all that no job has measured: each move's gain, and the user's metrics."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.moves import judged_moves
from vmshare_train.evaluate.outcomes import OptimalReturns, Replayed, unpacked_moves
from vmshare_train.evaluate.own_metrics import OwnMetrics, measured
from vmshare_train.evaluate.pipeline import Evaluation
from vmshare_train.store.terminal import progress


class Measured(NamedTuple):
    """An `Evaluation` after its replay, with the names of the user's metrics."""

    eval_set: EvaluationSet
    optimal_returns: OptimalReturns
    outcomes: Mapping[str, Sequence[Replayed]]
    metrics: Sequence[str] = ()


def replayed(evaluation: Evaluation, metrics: OwnMetrics, quiet: bool = True) -> Measured:
    """Go through each episode once for all agents, since they share its users, its curves and most of its sales."""
    eval_set, optimal_returns, played = evaluation
    scenario, episodes = eval_set.scenario, eval_set.episodes
    outcomes = {name: [Replayed(**vars(outcome)) for outcome in seeds] for name, seeds in played.items()}
    everyone = [outcome for seeds in outcomes.values() for outcome in seeds]
    stored = [(one, unpacked_moves(one.moves, scenario, episodes)) for one in everyone if one.moves]
    values = np.zeros((len(stored), len(metrics), episodes))
    with progress("Metrics", episodes, quiet or not metrics) as advance:
        for number, episode in enumerate(eval_set.each_episode() if stored else ()):
            plays = [moves[:, number] for _, moves in stored]
            for (outcome, _), moves in zip(stored, judged_moves(episode, plays), strict=True):
                outcome.judged_moves.append(moves)
            if metrics:
                values[..., number] = measured(scenario, eval_set.first_seed + number, plays, metrics)
            advance()
    for (outcome, _), by_metric in zip(stored, values, strict=True):
        outcome.own_metrics = dict(zip(metrics, by_metric, strict=True))
    return Measured(eval_set, optimal_returns, outcomes, list(metrics))

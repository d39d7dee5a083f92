"""Estimate the ceiling: a greedy policy's score plus its duality gap, the most by which any agent can lead it."""

import math
from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Episode
from vmshare_train.ceilings.features import StateEncoder, ValueFunction
from vmshare_train.ceilings.greedy import play_greedily
from vmshare_train.ceilings.limits import is_foreseeable, trial_episodes
from vmshare_train.ceilings.memoryless import is_memoryless, relax_by_recursion
from vmshare_train.ceilings.penalty import best_strength, full_penalty, relax
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.statistics import Estimate, capped, mean, ratio
from vmshare_train.io.progress import progress


class Ceiling(NamedTuple):
    """An upper bound on the expected score of any agent that cannot see the future.

    All figures are shares of the hindsight optimum. The best such agent's score lies between `greedy` and `value`.

    Attributes:
        value: The estimate of the bound, at most 1.
        low: The lower end of its 95% confidence interval.
        high: The upper end of that interval.
        greedy: The score of a policy that sees every present bid, but not the future. It has its own `value`, `low`
            and `high`.
    """

    value: float
    low: float
    high: float
    greedy: Estimate


def ceiling_by(
    value_fn: ValueFunction, eval_set: EvaluationSet, episodes: int, redraws: int, quiet: bool = True
) -> Ceiling:
    """The ceiling that a given value function proves. Any gives a valid bound, and a better one a tighter bound."""
    with progress("Optimum", eval_set.episodes, quiet) as advance:
        optimum = eval_set.optimal_returns(advance).optimum
        advance(eval_set.episodes)
    encoder = StateEncoder(eval_set.scenario)
    returns = np.array([_greedy_return(encoder, episode, value_fn) for episode in eval_set.each_episode()])
    greedy = ratio(returns, optimum)
    hindsight = Ceiling(1.0, 1.0, 1.0, greedy)
    if is_foreseeable(eval_set.scenario) or optimum.sum() <= 0:
        return hindsight

    if is_memoryless(eval_set.scenario, redraws, eval_set.episodes):
        # Here each test episode has a gap of its own, in which the greedy policy's errors cancel.
        rng = np.random.default_rng([eval_set.seed, Purpose.TEST])
        gaps = []
        with progress("Redraws", eval_set.episodes, quiet) as advance:
            for episode in eval_set.each_episode():
                gaps.append(relax_by_recursion(encoder, episode, value_fn, redraws, rng).gap)
                advance()
        return Ceiling(*capped(ratio(returns + gaps, optimum)), greedy)

    gaps = _gaps(value_fn, eval_set, episodes, redraws, quiet)
    if not gaps:
        return hindsight
    gap = mean(np.array(gaps))
    # With the gap inside the ratio, its interval counts the error of the denominator under both parts.
    total = ratio(returns + gap.value, optimum)
    margin = math.hypot(total.value - total.low, (gap.high - gap.value) / optimum.mean())
    return Ceiling(*capped(Estimate(total.value, total.value - margin, total.value + margin)), greedy)


def _gaps(value_fn: ValueFunction, eval_set: EvaluationSet, episodes: int, redraws: int, quiet: bool) -> list[float]:
    """The penalised optimum's lead over the greedy policy in each tuning episode. Empty if no penalty helps."""
    encoder = StateEncoder(eval_set.scenario)
    rng = np.random.default_rng([eval_set.seed, Purpose.TUNE])
    trials = Purpose.TRAIN.episodes(eval_set.scenario, eval_set.seed, trial_episodes(episodes))
    with progress("Redraws", episodes, quiet) as advance:
        strength = best_strength(encoder, trials, value_fn, redraws, rng)
        if not strength:
            advance(episodes)
            return []
        gaps = []
        # Neither training nor test episodes, so that the errors of the two parts are independent.
        for episode in Purpose.TUNE.episodes(eval_set.scenario, eval_set.seed, episodes):
            penalty = strength * full_penalty(encoder, episode, value_fn, redraws, rng)
            gaps.append(relax(encoder, episode, value_fn, penalty).gap)
            advance()
    return gaps


def _greedy_return(encoder: StateEncoder, episode: Episode, value_fn: ValueFunction) -> float:
    states = encoder.states(episode)
    return play_greedily(value_fn(states), episode.start, encoder.rules).net_return(states.curves)

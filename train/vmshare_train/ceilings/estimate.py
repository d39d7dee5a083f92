"""The ceiling: the greedy policy's score, plus the most by which any agent can expect to lead it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Floats
from vmshare_env.checks import needs_extra, whole
from vmshare_train.ceilings.features import Reader, ValueFunction
from vmshare_train.ceilings.greedy import Rules, play_greedily
from vmshare_train.ceilings.limits import EPISODES, REDRAWS, UPDATES, check, is_foreseeable, trial_episodes
from vmshare_train.ceilings.memoryless import is_memoryless, relax_by_recursion
from vmshare_train.ceilings.penalty import best_strength, luck, relax
from vmshare_train.evaluation.evaluation_set import MAX_EPISODES, EvaluationSet
from vmshare_train.evaluation.statistics import Estimate, capped, mean, ratio
from vmshare_train.evaluation.tested_scenario import market_to_test
from vmshare_train.io.progress import progress


class Ceiling(NamedTuple):
    """Shares of the hindsight optimum, with 95% intervals. The best online score lies between `greedy` and `value`."""

    value: float
    low: float
    high: float
    greedy: Estimate  # the score of a policy that sees whole books, but not the future


def ceiling(
    env: Any = "VMShare-v0",
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    quiet: bool = False,
    redraws: int = REDRAWS,
    updates: int = UPDATES,
    test_episodes: int | None = None,
    **settings: Any,
) -> Ceiling:
    """The most that any agent can expect to score without knowing the future. A sample may pass it by chance.

    It is exactly 1 where there is nothing to foresee, or where no penalty is found that lowers the hindsight optimum.

    Args:
        env: an id or an environment, with a built-in demand and an exact optimum.
        episodes: those on which the lead over the greedy policy is bounded. More narrow the interval.
        seed: picks all episodes. The greedy policy plays those of `compare` with this seed.
        quiet: show no progress.
        redraws: of each step. More lower the ceiling; it holds with any number.
        updates: of the network that values holdings. More lower the ceiling; it holds with any number.
        test_episodes: those that the greedy policy plays, by default as many as in `compare`.
        settings: any setting of the environment.
    """
    scenario, _ = market_to_test(env, settings)
    episodes = whole("episodes", episodes, 2, MAX_EPISODES)
    redraws = whole("redraws", redraws, 1)
    updates = whole("updates", updates, 0)
    if test_episodes is not None:
        whole("test_episodes", test_episodes, 2, MAX_EPISODES)
    check(scenario, episodes, redraws)
    eval_set = EvaluationSet(scenario, test_episodes, seed)
    with needs_extra("train"):
        from vmshare_train.ceilings.fitting import fit_worth
        from vmshare_train.learning.threads import one_thread

    with one_thread():
        with progress("Learning", updates, quiet) as advance:
            worth = fit_worth(Reader(eval_set.scenario), updates, eval_set.seed, advance)
        return ceiling_by(worth, eval_set, episodes, redraws, quiet)


def ceiling_by(
    worth: ValueFunction, eval_set: EvaluationSet, episodes: int, redraws: int, quiet: bool = True
) -> Ceiling:
    """The ceiling that this G proves."""
    with progress("Optimum", eval_set.episodes, quiet) as advance:
        optimum = eval_set.optimal_returns(advance).optimum
        advance(eval_set.episodes)
    returns = greedy_returns(worth, eval_set)
    greedy = ratio(returns, optimum)
    hindsight = Ceiling(1.0, 1.0, 1.0, greedy)
    if is_foreseeable(eval_set.scenario) or optimum.sum() <= 0:
        return hindsight

    if is_memoryless(eval_set.scenario, redraws, eval_set.episodes):
        # Here each test episode has a gap of its own, in which the greedy policy's errors cancel.
        with progress("Redraws", eval_set.episodes, quiet) as advance:
            total = ratio(returns + _gaps_by_recursion(worth, eval_set, redraws, advance), optimum)
        return Ceiling(*capped(total), greedy)

    with progress("Redraws", episodes, quiet) as advance:
        gaps = _gaps(worth, eval_set, episodes, redraws, advance)
    if not gaps:
        return hindsight
    gap = mean(np.array(gaps))
    # With the gap inside the ratio, its interval counts the error of the denominator under both parts.
    total = ratio(returns + gap.value, optimum)
    margin = math.hypot(total.value - total.low, (gap.high - gap.value) / optimum.mean())
    return Ceiling(*capped(Estimate(total.value, total.value - margin, total.value + margin)), greedy)


def _gaps(
    worth: ValueFunction, eval_set: EvaluationSet, episodes: int, redraws: int, advance: Callable[..., None]
) -> list[float]:
    """The penalised optimum's lead over the greedy policy, by episode. None are given where no penalty helps."""
    reader = Reader(eval_set.scenario)
    rng = np.random.default_rng([eval_set.seed, Purpose.TUNE])
    trials = Purpose.TRAIN.episodes(eval_set.scenario, eval_set.seed, trial_episodes(episodes))
    strength = best_strength(reader, trials, worth, redraws, rng)
    if not strength:
        advance(episodes)
        return []
    gaps = []
    # Neither training nor test episodes, so that the errors of the two parts are independent.
    for episode in Purpose.TUNE.episodes(eval_set.scenario, eval_set.seed, episodes):
        penalty = strength * luck(reader, episode, worth, redraws, rng)
        gaps.append(relax(reader, episode, worth, penalty).gap)
        advance()
    return gaps


def _gaps_by_recursion(
    worth: ValueFunction, eval_set: EvaluationSet, redraws: int, advance: Callable[..., None]
) -> Floats:
    reader = Reader(eval_set.scenario)
    rng = np.random.default_rng([eval_set.seed, Purpose.TEST])
    gaps = []
    for episode in eval_set.each_episode():
        gaps.append(relax_by_recursion(reader, episode, worth, redraws, rng).gap)
        advance()
    return np.array(gaps)


def greedy_returns(worth: ValueFunction, eval_set: EvaluationSet) -> Floats:
    reader = Reader(eval_set.scenario)
    rules = Rules.of(eval_set.scenario)
    returns = []
    for episode in eval_set.each_episode():
        books = reader.books(episode)
        returns.append(play_greedily(worth(books), episode.start, rules).earned(books.curves))
    return np.array(returns)

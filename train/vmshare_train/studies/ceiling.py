"""The ceiling: a greedy policy's score plus its duality gap, the most by which any agent can lead it."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines.protocol import Purpose
from vmshare_env import Episode
from vmshare_env.checks import needs_extra, whole
from vmshare_train.evaluate.evaluation_set import MAX_EPISODES, EvaluationSet
from vmshare_train.evaluate.reliability import interval_caveats
from vmshare_train.evaluate.statistics import Estimate, capped, mean, ratio
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.report.document import Table, interval
from vmshare_train.store.files import claimed_file, versions, write_json
from vmshare_train.store.identity import describe
from vmshare_train.store.terminal import progress, recorded_call
from vmshare_train.studies.ceiling_limits import EPISODES, REDRAWS, UPDATES, check, is_foreseeable, trial_episodes
from vmshare_train.studies.penalty import best_strength, full_penalty, is_memoryless, relax, relax_by_recursion
from vmshare_train.studies.values import StateEncoder, ValueFunction, play_greedily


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


def ceiling(
    env: Any = "VMShare-v0",
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    redraws: int = REDRAWS,
    updates: int = UPDATES,
    test_episodes: int | None = None,
    **settings: Any,
) -> Ceiling:
    """Bound the score that any agent can expect without knowing the future.

    The method is information relaxation with a penalty, which comes from a learnt value function. The bound is on a
    mean, so a sample of episodes may pass it by chance. It is exactly 1 where there is nothing to foresee, or where no
    penalty is found that lowers the hindsight optimum.

    Args:
        env: An id, an environment or a `Scenario`, with a built-in demand and an exact optimum.
        episodes: The number of episodes that are solved with the penalty. More narrow the interval. Where the users
            stay for the whole episode, it has no effect, and `test_episodes` narrows the interval.
        seed: Picks all episodes. The greedy policy plays those of `compare` with this seed.
        out: A file for the figures, as JSON. By default none is written.
        overwrite: Whether to replace that file if it exists.
        quiet: Whether to print nothing.
        redraws: The number of samples of each next step. More lower the ceiling; it holds with any number.
        updates: The number of gradient steps on the value function. More lower the ceiling; it holds with any number.
        test_episodes: The number of episodes that the greedy policy plays, by default as many as in `compare`.
        **settings: Any setting of the environment.

    Returns:
        The bound and the greedy policy's score, as shares of the hindsight optimum with 95% intervals.

    Raises:
        ValueError: If an argument is out of range, the demand is not built in, or the market is too large.
        FileExistsError: If `out` exists, and `overwrite` is false.
    """
    scenario = scenario_to_test(env, settings)
    episodes = whole("episodes", episodes, 2, MAX_EPISODES)
    redraws = whole("redraws", redraws, 1)
    updates = whole("updates", updates, 0)
    if test_episodes is not None:
        whole("test_episodes", test_episodes, 2, MAX_EPISODES)
    check(scenario, episodes, redraws)
    eval_set = EvaluationSet(scenario, test_episodes, seed)
    interval_caveats(eval_set.scenario, eval_set.episodes, "test_episodes")
    with needs_extra("train"):
        from vmshare_train.learn.threads import one_thread
        from vmshare_train.studies.value_fitting import fit_value_function

    with nullcontext() if out is None else claimed_file(Path(out), overwrite), one_thread():
        with progress("Learning", updates, quiet) as advance:
            value_fn = fit_value_function(StateEncoder(eval_set.scenario), updates, eval_set.seed, advance)
        found = ceiling_by(value_fn, eval_set, episodes, redraws, quiet)
        if out is not None:
            sizes = {"episodes": episodes, "redraws": redraws, "updates": updates, "test_episodes": test_episodes}
            command = recorded_call("ceiling", scenario.preset, **sizes, seed=seed, settings=scenario.settings)
            origin = {"scenario": describe(scenario), "command": command, "versions": versions()}
            write_json(Path(out), found._asdict() | {"greedy": found.greedy.value} | origin)
    if not quiet:
        rows = [
            ["ceiling: no agent can expect more", interval(found.value, found.low, found.high)],
            ["reached by a policy that sees every bid", interval(*found.greedy)],
        ]
        Table("Shares of the hindsight optimum", ["", "score [95%]"], rows).print()
        print("The best score without knowledge of the future lies between the two.")
    return found

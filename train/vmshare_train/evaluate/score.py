"""One agent's score, with no baseline tuned or played."""

from functools import partial
from typing import Any

from vmshare_baselines.protocol import Purpose
from vmshare_env.checks import choice
from vmshare_env.model.given_env import wrappers_of
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.pipeline import Market, evaluate, ready, run_here
from vmshare_train.evaluate.reliability import interval_caveats, score_doubts, warn_of
from vmshare_train.evaluate.results import returns_of, shipped_ceiling, without_rounding
from vmshare_train.evaluate.statistics import Estimate, ratio
from vmshare_train.play.tested_scenario import scenario_to_test


def score(
    env: Any, agent: Any, *, episodes: int | None = None, seed: int = 0, split: str = "tune", **settings: Any
) -> Estimate:
    """Score one agent, without tuning or playing any baseline.

    Args:
        env: an environment id, a `Scenario` or an environment, as `compare` takes it.
        agent: any agent that `compare` takes, or a list of them as the seeds of one.
        episodes: from 2 to 10,000. By default 200, or 50 where the optimum is replaced by a bound.
        seed: picks the episodes.
        split: "tune" plays tuning episodes, so that choosing by this score does not bias the test score.
            "test" plays those of `compare`.
        **settings: any setting of the environment.

    Returns:
        An `Estimate` of the agent's total return as a share of the hindsight optimum's: `.value`, with its 95%
        interval from `.low` to `.high`.

    Warns:
        UnreliableScoreWarning: the episodes are too few or the bids too heavy-tailed for the interval, the score lies
            above the ceiling, or the optimum is not positive.

    Raises:
        ValueError: an argument is invalid, or the agent cannot play this scenario.
    """
    purpose = Purpose[choice("split", split, ("tune", "test")).upper()]
    eval_set = EvaluationSet(scenario_to_test(env, settings), episodes, seed, purpose)
    markets = {"": Market(eval_set, wrappers_of(env, settings))}
    evaluation = evaluate(markets, [partial(ready, {"": agent})], run_here)[""]
    optimal_returns = without_rounding(*evaluation)
    returns = returns_of(evaluation.outcomes[""])
    interval_caveats(eval_set.scenario, eval_set.episodes)
    doubts = score_doubts(returns, optimal_returns, shipped_ceiling(eval_set.scenario))
    if optimal_returns.optimum.sum() <= 0:
        doubts.append("The optimum is not positive, so every score is 0. Use compare, which then judges by returns.")
    warn_of(doubts)
    return ratio(returns, optimal_returns.optimum, optimal_returns.groups)

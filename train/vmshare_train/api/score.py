"""One agent's score, with no baseline tuned or played."""

from typing import Any

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.checks import choice
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters.loading import load_seeds
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.results import returns_of, without_rounding
from vmshare_train.evaluation.statistics import Estimate, ratio
from vmshare_train.evaluation.tested_scenario import market_to_test


def score(
    env: Any, agent: Any, *, episodes: int | None = None, seed: int = 0, split: str = "tune", **settings: Any
) -> Estimate:
    """The agent's share of the hindsight optimum, as `.value`, with its 95% interval from `.low` to `.high`.

    Args:
        env: an environment, or its id.
        agent: anything that `compare` takes.
        episodes: by default 200, or 50 where the optimum is replaced by a bound.
        seed: picks the episodes.
        split: "tune" plays tuning episodes, so that you can choose by the score and still report the test's.
            "test" plays those of `compare`.
        settings: any setting of the environment.
    """
    purpose = Purpose[choice("split", split, ("tune", "test")).upper()]
    scenario, _ = market_to_test(env, settings)
    eval_set = EvaluationSet(scenario, episodes, seed, purpose)
    shown_by = WrapperStack.of(env)
    outcomes = [eval_set.evaluate(one, env_stack=shown_by) for one in load_seeds(agent, scenario, seed)]
    optimal_returns = without_rounding(eval_set, eval_set.optimal_returns(), {"": outcomes})
    return ratio(returns_of(outcomes), optimal_returns.optimum, optimal_returns.groups)

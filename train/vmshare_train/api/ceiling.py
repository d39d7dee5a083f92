"""How much is left to win?"""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from vmshare_env.checks import needs_extra, whole
from vmshare_train.ceilings.estimate import Ceiling, ceiling_by
from vmshare_train.ceilings.features import StateEncoder
from vmshare_train.ceilings.limits import EPISODES, REDRAWS, UPDATES, check
from vmshare_train.evaluation.evaluation_set import MAX_EPISODES, EvaluationSet
from vmshare_train.evaluation.reliability import interval_caveats
from vmshare_train.evaluation.tested_scenario import scenario_to_test
from vmshare_train.io.command import recorded_command
from vmshare_train.io.locks import claimed_file
from vmshare_train.io.progress import progress
from vmshare_train.io.scenario_record import describe
from vmshare_train.io.storage import versions, write_json
from vmshare_train.report.document import Table, interval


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
        from vmshare_train.ceilings.fitting import fit_value_function
        from vmshare_train.learning.threads import one_thread

    with nullcontext() if out is None else claimed_file(Path(out), overwrite), one_thread():
        with progress("Learning", updates, quiet) as advance:
            value_fn = fit_value_function(StateEncoder(eval_set.scenario), updates, eval_set.seed, advance)
        found = ceiling_by(value_fn, eval_set, episodes, redraws, quiet)
        if out is not None:
            call = f"ceiling({scenario.preset!r}, {episodes=}, {seed=}, {redraws=}, {updates=}, {test_episodes=})"
            origin = {"scenario": describe(scenario), "command": recorded_command(call), "versions": versions()}
            write_json(Path(out), found._asdict() | {"greedy": found.greedy.value} | origin)
    if not quiet:
        rows = [
            ["ceiling: no agent can expect more", interval(found.value, found.low, found.high)],
            ["reached by a policy that sees every bid", interval(*found.greedy)],
        ]
        Table("Shares of the hindsight optimum", ["", "score [95%]"], rows).print()
        print("The best score without knowledge of the future lies between the two.")
    return found

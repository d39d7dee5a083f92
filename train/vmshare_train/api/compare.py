"""Compare agents on the same episodes."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.scenario import Scenario
from vmshare_env.unused import warn_unused
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters.baselines import baselines_of
from vmshare_train.adapters.loading import errors_naming_agent, load_seeds
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.result_types import Comparison
from vmshare_train.evaluation.results import episode_rows, summarise
from vmshare_train.evaluation.tested_scenario import scenario_to_test
from vmshare_train.io.encoding import short_repr, tolerant_output
from vmshare_train.io.locks import claimed
from vmshare_train.io.progress import progress
from vmshare_train.io.storage import versions
from vmshare_train.report.tables import print_comparison
from vmshare_train.report.writer import COMPARISON_FILES, write_comparison

FILES = COMPARISON_FILES
REPORT = "report.html"


def compare(
    env: Any = "VMShare-v0",
    agents: Mapping[str, Any] | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Score your agents and the tuned baselines on the same test episodes, and print the table.

    A score is an agent's total return as a share of the hindsight optimum's.

    Args:
        env: an environment id, a `Scenario`, or an environment. Its time limit applies, and our observation
            wrappers go to your agents. A wrapper or subclass that may change the market is refused.
        agents: by name, each a model with `predict`, a function from observation to action, a stored run's
            folder, an SB3 zip, "pretrained", a `Wrapped` agent, or a list of these as the seeds of one agent.
        episodes: from 2 to 10,000. By default 200, or 50 where the optimum is replaced by a bound.
        seed: picks the tuning and test episodes. No seed makes them overlap with those of `vmshare train`.
        out: a folder for the report, its tables and its figures. By default none is written.
        overwrite: replace the results that `out` holds already.
        quiet: print nothing.
        **settings: any setting of the environment but `split`.

    Returns:
        The content of results.json. Its `agents` is a list with a dict for each agent and baseline: the `name`,
        the `score` with its 95% interval from `low` to `high`, and means per episode such as `return`, `revenue`,
        `cost` and `migrations`. `differences` compares your agents in pairs. `optimum` is the mean optimal return,
        and `exact` is false if a bound stands in for it. `caveats` lists what a reader of the scores must know.

    Raises:
        ValueError: an argument is invalid, or an agent cannot play this scenario.
        FileExistsError: `out` holds results, and `overwrite` is false.

    Warns:
        UserWarning: the episodes are too few or the bids too heavy-tailed for a verdict, or a score lies above the
            ceiling. The results repeat it among their `caveats`.
    """
    eval_set = EvaluationSet(scenario_to_test(env, settings), episodes, seed)
    loaded_agents = load_agents(agents or {}, eval_set.scenario, seed)
    folder = None if out is None else Path(out)
    command = _call_text(eval_set, loaded_agents, seed)
    if overwrite and folder is None:
        warn_unused("overwrite", "has no effect without out")
    with nullcontext() if folder is None else claimed(folder, FILES, overwrite), tolerant_output():
        env_stack = wrappers_of(env, settings)
        # A plain dict: the type `Comparison` does not list the metrics' keys, so type checkers would refuse them.
        return dict(run_comparison(eval_set, loaded_agents, command, folder, quiet, env_stack))


def load_agents(agents: Mapping[str, Any], scenario: Scenario, seed: int) -> dict[str, list[Any]]:
    """Load every agent now, so that a bad one fails before the slow work."""
    if not isinstance(agents, Mapping):
        raise ValueError(f'agents must map names to agents, such as {{"mine": model}}, not {agents!r:.80}')
    loaded_agents = {}
    for name, given in agents.items():
        if name in baselines_of(scenario):
            raise ValueError(f"the agent {name!r} has a built-in's name")
        if str(name) in loaded_agents:
            raise ValueError(f"two agents are named {str(name)!r}")
        with errors_naming_agent(name):
            loaded_agents[str(name)] = load_seeds(given, scenario, seed)
    return loaded_agents


def run_comparison(
    eval_set: EvaluationSet,
    loaded_agents: Mapping[str, list[Any]],
    command: str,
    out: Path | None,
    quiet: bool = False,
    env_stack: WrapperStack | None = None,
    beside: Mapping[str, bytes] | None = None,
) -> Comparison:
    """Evaluate the agents and the baselines, then write and print the results.

    `command` is recorded in them. `beside` holds further files of `out`, which are replaced with the report.
    """
    own = {}
    # The user's agents go first: they are the likeliest to fail.
    with progress("Agents", len(loaded_agents), quiet or not loaded_agents) as advance:
        for name, seeds in loaded_agents.items():
            with errors_naming_agent(name):
                own[name] = [eval_set.evaluate(agent, env_stack=env_stack) for agent in seeds]
            advance()
    with progress("Baselines and optimum", len(eval_set.baselines) + eval_set.episodes, quiet) as advance:
        built_in, optimal_returns = eval_set.references(advance)
    outcomes = {name: [outcome] for name, outcome in built_in.items()} | own
    results: Comparison = {**summarise(eval_set, optimal_returns, outcomes), "command": command, "versions": versions()}
    if out is not None:
        write_comparison(out, results, episode_rows(eval_set, optimal_returns, outcomes), beside)
    if not quiet:
        print_comparison(results)
    return results


def _call_text(eval_set: EvaluationSet, names: Iterable[str], seed: int) -> str:
    """The call of `compare` that repeats a comparison, with "..." for what cannot be written out."""
    agents = ", ".join(f"{name!r}: ..." for name in names)
    arguments = [repr(eval_set.scenario.preset), "{" + agents + "}", f"episodes={eval_set.episodes}", f"seed={seed}"]
    for name, value in eval_set.scenario.settings.items():
        if name != "split":
            arguments.append(f"{name}={short_repr(value)}")
    return f"compare({', '.join(arguments)})"

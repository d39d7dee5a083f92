"""The one pipeline under `score`, `compare` and `benchmark`: markets × agents give jobs, and jobs give outcomes."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from vmshare_baselines.parallel import core_count, in_background
from vmshare_env.checks import known
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.outcomes import OptimalReturns, Outcome
from vmshare_train.evaluate.sweeps import AS_GIVEN, NO_SWEEPS, Sweeps, Variant
from vmshare_train.play.loading import BUILT_IN, errors_naming_agent, load_seeds
from vmshare_train.store.process import holds_generators
from vmshare_train.store.terminal import progress

OPTIMUM = "optimum"

Result: TypeAlias = OptimalReturns | Outcome


class Market(NamedTuple):
    """The episodes to play, and the wrappers of the environment that the user gave."""

    eval_set: EvaluationSet
    env_stack: WrapperStack | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """One seed of one agent on one market. The base class tunes and plays a baseline, or solves the optimum.

    Attributes:
        market: the market's name.
        agent: the agent's name.
        key: what a benchmark's folder stores its result under, within the market.
        eval_set: the episodes.
        source: a job whose files it needs.
        variant: the agent's settings, where those are swept.
    """

    market: str
    agent: str
    key: str
    eval_set: EvaluationSet
    source: "Job | None"
    variant: Variant = field(default=AS_GIVEN, kw_only=True)

    @property
    def title(self) -> str:
        """The agent's name, with any swept settings."""
        return self.agent + self.variant.suffix

    def play(self, check: Callable[[], None] = lambda: None) -> Result:
        """`check` is called now and then, and may stop it."""
        if self.agent == OPTIMUM:
            return self.eval_set.optimal_returns(check)
        return self.eval_set.baseline(self.agent, self.variant.settings)

    def play_in(self, folder: Path, source: Path) -> Result:
        """`play`, for jobs that leave files in `folder`, or read those of their `source`."""
        return self.play()


@dataclass(frozen=True, eq=False)
class ReadyJob(Job):
    """Plays a loaded agent. It stays in the caller's process, where the agent's files and objects are."""

    loaded: Any
    env_stack: WrapperStack | None

    def play(self, check: Callable[[], None] = lambda: None, episodes: int | None = None) -> Result:
        with errors_naming_agent(self.title):
            return self.eval_set.evaluate(self.loaded, episodes, self.env_stack)


Markets: TypeAlias = Mapping[str, Market]
Agents: TypeAlias = Callable[[Markets], Iterable[Job]]  # one or more agents, as the jobs that they need
Runner: TypeAlias = Callable[[Sequence[Job]], Mapping[Job, Result]]


class Evaluation(NamedTuple):
    """All that was played on one market. `outcomes` has one for each seed, by the title of the agent's jobs."""

    eval_set: EvaluationSet
    optimal_returns: OptimalReturns
    outcomes: dict[str, list[Outcome]]


def evaluate(markets: Markets, agents: Iterable[Agents], run: Runner) -> dict[str, Evaluation]:
    """Play the agents on the markets, and solve each market's optimum. Every agent is loaded before any job runs."""
    optima = [Job(name, OPTIMUM, OPTIMUM, market.eval_set, None) for name, market in markets.items()]
    jobs = [job for jobs_of in agents for job in jobs_of(markets)]
    results: Mapping[Job, Any] = run([*optima, *jobs])
    evaluations = {job.market: Evaluation(job.eval_set, results[job], {}) for job in optima}
    for job in jobs:
        evaluations[job.market].outcomes.setdefault(job.title, []).append(results[job])
    return evaluations


def built_in(markets: Markets, sweeps: Sweeps = NO_SWEEPS) -> Iterator[Job]:
    """Each market's baselines."""
    for name, (eval_set, _) in markets.items():
        for agent in eval_set.baselines:
            for variant in sweeps.variants(agent):
                if variant.settings or agent == "mpc":  # which refuses a large market
                    with errors_naming_agent(agent):
                        BUILT_IN[agent].check(eval_set.scenario, variant.settings)
                yield Job(name, agent, agent + variant.key, eval_set, None, variant=variant)


def ready(agents: Mapping[str, Any], markets: Markets, sweeps: Sweeps = NO_SWEEPS) -> Iterator[ReadyJob]:
    """Agents that need no training, by name. A list holds the seeds of one."""
    for agent, given in agents.items():
        for (name, (eval_set, env_stack)), variant in product(markets.items(), sweeps.variants(agent)):
            with errors_naming_agent(agent):
                seeds = load_seeds(given, eval_set.scenario, eval_set.seed, variant.settings)
            for index, loaded in enumerate(seeds):
                yield ReadyJob(name, agent, f"{agent}-{index}", eval_set, None, loaded, env_stack, variant=variant)


def chosen(what: str, given: Any, options: Collection[str]) -> list[str] | None:
    """The distinct names of a list, or of a text with commas. None stays None."""
    if given is None:
        return None
    if isinstance(given, str):
        given = [given] if given in options else [name.strip() for name in given.split(",")]
    names = list(map(str, given)) if isinstance(given, Iterable) else []
    if not names:
        raise ValueError(f"name at least one {what}, not {given!r:.80}")
    known(what, names, options)
    return list(dict.fromkeys(names))


def by_name(argument: str, agents: Any, taken: Iterable[str]) -> dict[str, Any]:
    """The agents of `argument`, whose names must differ from each other and from the built-in ones, `taken`."""
    if not isinstance(agents, Mapping | None):
        raise ValueError(f'{argument} must map names to agents: give each by name, as in {{"mine": ...}}')
    named: dict[str, Any] = {}
    for name, given in (agents or {}).items():
        if name in taken:
            raise ValueError(f"the agent {name!r} has a built-in's name: choose another")
        if str(name) in named:
            raise ValueError(f"two agents are named {str(name)!r}")
        named[str(name)] = given
    return named


def run_here(jobs: Sequence[Job], quiet: bool = True) -> dict[Job, Result]:
    """Run the jobs in this process, and store nothing."""
    results: dict[Job, Result] = {}
    own = [job for job in jobs if isinstance(job, ReadyJob)]
    ours = [job for job in jobs if job not in own]
    # One search keeps little more than one core busy. A user's function, though, need not be safe for threads.
    has_user_code = holds_generators() or any(job.eval_set.scenario.has_user_code for job in jobs)
    may_thread = len(ours) > 1 and core_count() > 1 and not has_user_code
    beside = [job for job in ours if may_thread and job.agent in (OPTIMUM, "planner")]

    with progress("Agents and optimum", len(jobs), quiet) as advance:

        def play(some: Iterable[Job], check: Callable[[], None] = lambda: None) -> None:
            for job in some:
                check()
                results[job] = job.play(check)
                advance()

        play(own)  # first, as they are the likeliest to fail
        with in_background(lambda check: play(beside, check)) as wait:
            play(job for job in ours if job not in beside)
            wait()
    return results

"""The jobs of a benchmark's learners and policies, and an agent's key, under which each score is stored."""

import inspect
import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import gymnasium as gym

from vmshare_baselines import Agent
from vmshare_env import Scenario
from vmshare_env.checks import known
from vmshare_env.model.given_env import plain_scenario, scenarios_of
from vmshare_train.evaluate.folder import BenchmarkFolder, LearnerJob, RecipeJob, TransferJob, safe_name
from vmshare_train.evaluate.outcomes import OUR_NAMES, TRANSFER
from vmshare_train.evaluate.pipeline import Job, Markets, ready
from vmshare_train.evaluate.sweeps import Point, Sweeps, Variant
from vmshare_train.learn.recipe import DEFAULT_LEARNER, LEARNERS, Recipe
from vmshare_train.play.acting import options_of
from vmshare_train.play.loading import check_keywords, errors_naming_agent, files_of, load_name
from vmshare_train.play.wrapped import Wrapped
from vmshare_train.store.files import LOCK, committed_files
from vmshare_train.store.fingerprint import fingerprint, identifying_state
from vmshare_train.store.identity import hash_of, market_key
from vmshare_train.store.migration import released_origins
from vmshare_train.store.pickles import pickled


def agent_key(name: str, agent: Any, *wrappers: Any) -> str:
    """A hash of a loaded agent: of the files that it was just read from, or else of the object and its code."""
    return fingerprint((name, _as_files(agent) or agent, *wrappers))


def _as_files(agent: Any) -> Any:
    """The agent with the content of its files in its place, or nothing if it has none."""
    if isinstance(agent, Wrapped):
        inner = _as_files(agent.agent)
        return inner and identifying_state(agent, vars(agent)) | {"agent": inner}
    if isinstance(agent, Mapping):
        return {station: _as_files(one) or one for station, one in agent.items()}
    files = [file for path in files_of(agent) for file in (committed_files(path) if path.is_dir() else [path])]
    return [file.read_bytes() for file in files if file.name != LOCK]


class UserLearner(NamedTuple):
    """A user's function `train(env, seed)`, pickled, with the hash in its jobs' keys."""

    code: Mapping[str, bytes]  # by the suffix of each variant
    fingerprint: str


class Origins(NamedTuple):
    """The markets of `transfer_from`, which have one shape. `own` is the key of a lone one of the benchmark's."""

    scenarios: tuple[Scenario, ...] = ()
    own: str | None = None

    @classmethod
    def of(cls, given: Any, points: Mapping[str, Point]) -> "Origins":
        keys = {point.name: key for key, point in points.items()} | {key: key for key in points}
        entries = _entries(given, keys)
        own = [keys.get(entry) if isinstance(entry, str) else None for entry in entries]
        try:
            scenarios = []
            for entry, key in zip(entries, own, strict=True):
                if isinstance(entry, str) and ":" not in entry and entry not in gym.registry:
                    known("scenario to transfer from", [entry], keys)
                scenarios.append(points[key].scenario if key else plain_scenario(entry))
            return cls(scenarios_of(scenarios), own[0] if len(own) == 1 else None)
        except ValueError as error:
            raise ValueError(f"transfer_from (--transfer-from): {error}") from None

    def labels(self) -> list[str]:
        """What a benchmark's folder may know them by."""
        if self.own or not self.scenarios:
            return [self.own] if self.own else []
        key = hash_of([market_key(scenario) for scenario in self.scenarios])[:12]
        return [f"{len(self.scenarios)} scenario(s) with the key {key}", released_origins(self.scenarios)]


@dataclass(frozen=True)
class Learners:
    """A benchmark's learners, in the terms of `benchmark`. Built-in ones keep the recipes that `folder` has."""

    by_name: Mapping[str, UserLearner | str]
    seeds: range
    hyper: Mapping[str, Any]
    sample: bool
    origins: Origins
    folder: BenchmarkFolder
    command: str
    sweeps: Sweeps

    def trainings(self, markets: Markets) -> Iterator[Job]:
        """Each learner trains on each market, and plays it."""
        for market, (eval_set, _) in markets.items():
            for name in self.by_name:
                for variant, seed in product(self.sweeps.variants(name), self.seeds):
                    yield self._job(markets, [market], name, name, variant, seed, [eval_set.scenario])

    def transferred(self) -> list[str]:
        """The learners that also train on `origins`. Of the built-in ones, ours do, on one market."""
        count = len(self.origins.scenarios)
        own = [name for name, learner in self.by_name.items() if isinstance(learner, UserLearner)]
        return [name for name in self.by_name if (count and name in own) or (count == 1 and name in OUR_NAMES)]

    def rows(self, only_transfers: bool = False) -> list[str]:
        """The names of the agents that they give."""
        return [*(() if only_transfers else self.by_name), *(name + TRANSFER for name in self.transferred())]

    def transfers(self, markets: Markets) -> list[Job]:
        """Agents that were trained on `origins` play the benchmark's other markets."""
        jobs = []
        own, origins = self.origins.own, self.origins.scenarios
        for name in self.transferred():
            row = name + TRANSFER
            playable = [key for key, market in markets.items() if not self._obstacle(name, market.eval_set.scenario)]
            targets = [key for key in playable if key != own]
            is_built_in = isinstance(self.by_name[name], str)
            for variant, (index, seed) in product(self.sweeps.variants(name), enumerate(self.seeds if targets else ())):
                if is_built_in and own:  # `trainings` has that job already
                    source = self._job(markets, [own], name, name, variant, seed, origins)
                else:
                    source = self._job(markets, targets, name, row, variant, seed, origins)
                    jobs.append(source)
                key = f"{row}-{index}{variant.key}" if is_built_in else source.key
                others = [market for market in targets if market != source.market]
                jobs += [TransferJob(one, row, key, markets[one].eval_set, source, variant=variant) for one in others]
        if origins and not jobs:
            lacking = 'a learner of your own, or one scenario and the built-in "fvi" or "ppo"'
            if self.transferred():
                lacking = "another scenario that the trained agent can play"
            raise ValueError(f"transfer_from (--transfer-from) needs {lacking}")
        return jobs

    def caveats(self, scenario: Scenario) -> list[str]:
        obstacles = {name + TRANSFER: self._obstacle(name, scenario) for name in self.transferred()}
        return [f"{row} does not play here: it was trained with {cause}." for row, cause in obstacles.items() if cause]

    def check_held_out(self, suite: str, points: Mapping[str, Point]) -> None:
        """Refuse a learner that would train on one of the suite's markets."""
        rule = f"no training may see the markets of {suite}"
        for name in self.by_name.keys() - self.transferred():
            raise ValueError(
                f"{rule}, so the learner {name!r} needs others in transfer_from (--transfer-from): "
                'any number for a learner of your own, or one for the built-in "fvi" or "ppo"'
            )
        keys = {market_key(scenario) for scenario in self.origins.scenarios}
        if seen := [name for name, point in points.items() if market_key(point.scenario) in keys]:
            raise ValueError(f"{rule}, but transfer_from (--transfer-from) has {', '.join(seen)}")

    def _job(
        self,
        markets: Markets,
        plays: Sequence[str],
        name: str,
        row: str,
        variant: Variant,
        seed: int,
        origins: Sequence[Scenario],
    ) -> Job:
        """The job in which the learner `name` trains on `origins`. It belongs to the first market that it `plays`."""
        learner = self.by_name[name]
        market, *others = plays
        eval_set = markets[market].eval_set
        key = f"{safe_name(row)}-{seed}{variant.key}"
        if isinstance(learner, UserLearner):
            key += f"-{learner.fingerprint}"
            other_sets = {other: markets[other].eval_set for other in others}
            code = learner.code[variant.suffix]
            return LearnerJob(
                market, row, key, eval_set, None, code, seed, self.sample, origins, other_sets, variant=variant
            )
        if twice := self.hyper.keys() & variant.settings.keys():
            raise ValueError(f"{min(twice)} is given twice: it is swept for {name}, and also fixed")
        hyper = {**self.hyper, **variant.settings}
        stored = self.folder.recipe(market, row + variant.suffix)
        # "ppo" was the name of the default learner, and stays so for the agents of a folder that had it.
        was_default = name == self.folder.default_learner or (stored and stored.network == "worth")
        algorithm, network = (None, None) if learner == "ppo" and was_default else LEARNERS[learner]
        if stored:
            recipe = stored.with_options(algorithm, network, seed, hyper)
        else:
            recipe = Recipe.build(origins[0], algorithm, network, seed, hyper)
        key += "" if row == learner else f"-{fingerprint(row)}"
        return RecipeJob(market, row, key, eval_set, None, recipe, origins[0], self.command, variant=variant)

    def _obstacle(self, name: str, scenario: Scenario) -> str | None:
        """What keeps the agent that was trained on `origins` from playing `scenario`, if anything does."""
        origin = self.origins.scenarios[0]
        if self.by_name[name] in (DEFAULT_LEARNER, self.folder.default_learner):  # whose network fits any stations
            return None if origin.lookahead == scenario.lookahead else "another lookahead"
        shapes = [(one.stations, one.actions.name, one.columns) for one in (origin, scenario)]
        return None if shapes[0] == shapes[1] else "other stations, columns or actions"


def learner_of(name: str, given: Any, sample: bool, variants: Sequence[Variant]) -> UserLearner | str:
    """A user's learner, or the name of a built-in one."""
    if isinstance(given, str) and ":" in given:
        given = load_name(given)
    if isinstance(given, str):
        known("agent", [given], LEARNERS)
        return given
    settings = variants[0].settings
    with errors_naming_agent(name):
        check_keywords(given, settings if callable(given) else {}, given=2)
    if not _accepts(given, 2, **settings) or (isinstance(given, type) and issubclass(given, Agent)):
        raise ValueError(
            f"the agent {name!r} must be a learner, train(env, seed), not {given!r:.80}; "
            "an agent that is ready to play goes in `policies` (--policy)"
        )
    try:
        code = {variant.suffix: pickled(partial(given, **variant.settings)) for variant in variants}
        return UserLearner(code, fingerprint((name, given, sample)))
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"the learner {name!r} cannot be sent to a worker ({error}): make that object inside the learner"
        ) from error


def keyed_policies(policies: Mapping[str, Any], markets: Markets, sweeps: Sweeps) -> Iterator[Job]:
    """The jobs of ready agents, under keys that change with whatever was loaded."""
    for job in ready(policies, markets, sweeps):
        agent = job.loaded
        needs_two = not hasattr(agent, "predict") and _accepts(agent, 2) and not _accepts(agent, 1)
        if needs_two and not options_of(agent):
            raise ValueError(f"the policy {job.agent!r} takes two arguments: a learner goes in `agents` (--agent)")
        wrappers = job.env_stack.observation_changers() if job.env_stack else []
        index = job.key.rpartition("-")[2]
        key = f"{safe_name(job.agent)}-{index}{job.variant.key}-{agent_key(job.agent, agent, *wrappers)}"
        yield replace(job, key=key)


def _accepts(function: Any, arguments: int, /, **keywords: Any) -> bool:
    """Whether `function` can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(arguments), **keywords)
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


def _entries(given: Any, own: Mapping[str, str]) -> list[Any]:
    """Each name, id, environment or scenario that `given` holds."""
    if isinstance(given, str) and given not in own and ".py:" in given:
        given = load_name(given)
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return [entry for part in given for entry in _entries(part, own)]
    return list(getattr(given, "scenarios", [given]))  # a `MixedMarkets` holds several

"""Measure what a bidder gains by lying."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rich.markup import escape

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.scenario import Scenario
from vmshare_env.unused import warn_unused
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters.adapter import AgentAdapter
from vmshare_train.adapters.loading import errors_naming_agent, load_seeds
from vmshare_train.auditing.bidders import BidderSample, sample_bidders
from vmshare_train.auditing.regret import Audit, auction_name, summarise
from vmshare_train.auditing.replays import Replayer
from vmshare_train.auditing.search import Search
from vmshare_train.evaluation.tested_scenario import scenario_to_test
from vmshare_train.io.encoding import short_repr, tolerant_output
from vmshare_train.io.locks import claimed
from vmshare_train.io.progress import progress
from vmshare_train.report.audit import AUDIT_FILES, audit_report, print_audits
from vmshare_train.report.writer import write_report

BIDDERS = 100
DRAWS = 8
BY_REQUESTS = "by-requests"
_MOST_BIDDERS = 10_000
_MOST_DRAWS = 256


def audit(
    env: Any,
    agent: Any,
    *,
    others: Mapping[str, Any] | None = None,
    auctions: Sequence[Any] | None = None,
    bidders: int = BIDDERS,
    draws: int = DRAWS,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Audit:
    """Measure what one bidder gains by a false bid, or by a false request, under an agent and an auction together.

    It changes one bidder in a test episode, keeps all else, and replays the agent. The liar knows the other users.
    A search can miss a lie, so the regret is a lower bound. No bid above the demand's highest is tried.

    Args:
        env: an environment id, a `Scenario`, or an environment, as for `compare`.
        agent: anything that `compare` takes as an agent, or a baseline's name.
        others: further agents to audit, by name. "by-requests" is always among them.
        auctions: those to audit every agent under: names, or functions of your own. By default the market's.
            An agent that is given by name is loaded or tuned for each.
        bidders: from 2 to 10,000. Each comes from a test episode of its own.
        draws: from 1 to 256. Where the auction or the agent is random, a lie is chosen on this many draws, and
            measured on four times as many others.
        seed: picks the episodes, the bidders and the draws.
        out: a folder for the report. By default none is written.
        overwrite: replace the results that `out` holds already.
        quiet: print nothing.
        **settings: any setting of the environment but `split`.

    Returns:
        The `Audit` of `agent` under the first auction. Its `bid` and `request` are each a regret, with `value`,
        `low` and `high`. Its `others` are the audits of the other agents and auctions.

    Raises:
        ValueError: an argument is invalid, or an agent cannot play this scenario.
        FileExistsError: `out` holds results, and `overwrite` is false.
    """
    scenario = scenario_to_test(env, settings)
    if not isinstance(others, Mapping | None):
        raise ValueError(f'others must map names to agents, such as {{"mine": model}}, not {others!r:.80}')
    name = agent if isinstance(agent, str) else "agent"
    agents = {name: agent} | {str(other): given for other, given in (others or {}).items()}
    if len(agents) <= len(others or ()):
        raise ValueError(f"two agents are named {name!r}, or have some other name in common")
    if overwrite and out is None:
        warn_unused("overwrite", "has no effect without out")
    plan = AuditPlan.of(scenario, agents, auctions, bidders, draws, seed, wrappers_of(env, settings))
    arguments = {"others": others, "auctions": auctions, "bidders": bidders, "draws": draws, "seed": seed}
    arguments |= scenario.settings
    keywords = [f"{key}={short_repr(value)}" for key, value in arguments.items() if key != "split"]
    command = f"audit({scenario.preset!r}, {short_repr(agent)}, {', '.join(keywords)})"
    folder = None if out is None else Path(out)
    with nullcontext() if folder is None else claimed(folder, AUDIT_FILES, overwrite), tolerant_output():
        first, *rest = plan.run(command, folder, quiet)
    return replace(first, others=tuple(rest))


@dataclass(frozen=True)
class AuditPlan:
    """The audits of one call, with their arguments checked. `scenarios` has the market under each auction."""

    scenarios: list[Scenario]
    agents: Mapping[str, Any]
    sample: BidderSample
    draws: int
    seed: int
    env_stack: WrapperStack | None

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        agents: Mapping[str, Any],
        auctions: Sequence[Any] | None,
        bidders: int,
        draws: int,
        seed: int,
        env_stack: WrapperStack | None = None,
    ) -> "AuditPlan":
        draws = whole("draws", draws, 1, _MOST_DRAWS)
        seed = whole("seed", seed, 0, MAX_SEED)
        if agents.get(BY_REQUESTS, BY_REQUESTS) not in (BY_REQUESTS, [BY_REQUESTS]):
            raise ValueError(f"the agent {BY_REQUESTS!r} has a built-in's name")
        scenarios = _under_auctions(Purpose.TEST.scenario(scenario), auctions)
        sample = sample_bidders(scenarios[0], whole("bidders", bidders, 2, _MOST_BIDDERS), seed)
        return cls(scenarios, {**agents, BY_REQUESTS: BY_REQUESTS}, sample, draws, seed, env_stack)

    def run(self, command: str, out: Path | None, quiet: bool = False) -> list[Audit]:
        """Audit each agent under each auction, then write and print the results. `command` is recorded in them."""
        # All are loaded first, so that a bad one fails before the slow work.
        loaded = [(name, market, self._adapters(name, market)) for market in self.scenarios for name in self.agents]
        audits = [self._audit(name, market, adapters, quiet) for name, market, adapters in loaded]
        if out is not None:
            settings = {"bidders": len(self.sample.bidders), "draws": self.draws, "seed": self.seed}
            write_report(out, lambda: audit_report(self.scenarios[0], audits, settings, command))
        if not quiet:
            print_audits(audits)
        return audits

    def _adapters(self, name: str, scenario: Scenario) -> list[AgentAdapter]:
        with errors_naming_agent(name):
            seeds = load_seeds(self.agents[name], scenario, self.seed)
            return [AgentAdapter(agent, scenario, self.env_stack) for agent in seeds]

    def _audit(self, name: str, scenario: Scenario, adapters: Sequence[AgentAdapter], quiet: bool) -> Audit:
        findings = []
        caveats = list(self.sample.caveats)
        with errors_naming_agent(name):
            for adapter in adapters:
                replayer = Replayer(scenario, adapter, self.sample.bidders, Purpose.TEST.seed(self.seed))
                search = Search(replayer, self.draws)
                for caveat in search.caveats:
                    caveats.append(f"{name}: {caveat}")
                    warnings.warn(caveats[-1], stacklevel=2)
                with progress(escape(f"Replays of {name}, {auction_name(scenario)}"), search.replays, quiet) as advance:
                    findings.append(search.run(advance))
        return summarise(name, scenario, self.sample, findings, caveats)


def _under_auctions(scenario: Scenario, auctions: Sequence[Any] | None) -> list[Scenario]:
    if auctions is None:
        return [scenario]
    if not isinstance(auctions, list | tuple) or not auctions:
        raise ValueError(f'auctions must be a list such as ["opa", "puff"], not {auctions!r:.80}')
    price = scenario.settings.get("price")
    scenarios = [scenario.replace(auction=one, price=price if one == "uniform" else None) for one in auctions]
    names = list(map(auction_name, scenarios))
    if len(set(names)) < len(names):
        raise ValueError(f"auctions must have different names, not {', '.join(names)}")
    return scenarios

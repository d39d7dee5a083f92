"""Measure what a bidder gains by lying."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from rich.markup import escape

from vmshare_baselines.protocol import Purpose
from vmshare_env.checks import whole
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.play.loading import errors_naming_agent, load_name, load_seeds
from vmshare_train.play.player import Player
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.store.files import claimed, write_all_or_none
from vmshare_train.store.terminal import progress, recorded_call, tolerant_output
from vmshare_train.studies.audit_report import AUDIT_FILES, audit_report
from vmshare_train.studies.lies import Replayer, Search
from vmshare_train.studies.regret import Audit, BidderSample, auction_name, sample_bidders, summarise

BIDDERS = 100
DRAWS = 8
BY_REQUESTS = "by-requests"
_MOST_BIDDERS = 10_000
_MOST_DRAWS = 256

_NOT_REPEATABLE = (
    "The agent played one replay in two ways, so the truth and a lie cannot share its random numbers, and the regret "
    "is noisier. Keep its generator as an attribute, and clear its memory in reset()."
)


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
        agent: anything that `compare` takes as an agent, or a baseline's name. A dict of them by name audits each,
            and the first counts as `agent`.
        others: further agents to audit, by name. "by-requests" is always among them.
        auctions: those to audit every agent under: names, functions of your own, or "FILE.py:NAME". By default the
            market's. An agent that is given by name is loaded or tuned for each.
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

    Warns:
        UserWarning: the intervals are not to be trusted. Every audit repeats it among its `caveats`.
    """
    scenario = scenario_to_test(env, settings)
    if scenario.lending_cost is not None:
        raise ValueError("the audit does not support markets with lending_cost: use lending_cost=None")
    agents = _by_name(agent, others)
    draws = whole("draws", draws, 1, _MOST_DRAWS)
    markets = _under_auctions(Purpose.TEST.scenario(scenario), auctions)
    sample = sample_bidders(EvaluationSet(markets[0], whole("bidders", bidders, 2, _MOST_BIDDERS), seed))
    env_stack = wrappers_of(env, settings)
    sizes = {"bidders": len(sample.bidders), "draws": draws, "seed": int(seed)}
    arguments = {"others": others, "auctions": auctions, **sizes}
    command = recorded_call("audit", scenario.preset, agent, **arguments, settings=scenario.settings)

    with nullcontext() if out is None else claimed(Path(out), AUDIT_FILES, overwrite), tolerant_output():
        # All are loaded first, so that a bad one fails before the slow work.
        loaded = []
        for market, (name, given) in product(markets, agents.items()):
            with errors_naming_agent(name):
                loaded.append((name, [Player(one, market, env_stack) for one in load_seeds(given, market, seed)]))
                if any(player.forks for player in loaded[-1][1]):
                    raise ValueError("an audit cannot give it a fork, whose futures would differ from lie to lie")
        audits = [_audit(name, players, sample, draws, seed, quiet) for name, players in loaded]
        report = audit_report(markets[0], audits, sizes, command)
        if out is not None:
            write_all_or_none(Path(out), report.files())
        if not quiet:
            report.print()
    return replace(audits[0], others=tuple(audits[1:]))


def _audit(name: str, players: Sequence[Player], sample: BidderSample, draws: int, seed: int, quiet: bool) -> Audit:
    """The audit of one agent under one auction. It has a player for each of its seeds."""
    scenario = players[0].scenario
    findings = []
    with errors_naming_agent(name):
        for player in players:
            search = Search(Replayer(player, sample.bidders, seed), draws)
            if not search.is_repeatable:
                sample = sample._replace(caveats=[*sample.caveats, f"{name}: {_NOT_REPEATABLE}"])
                warnings.warn(sample.caveats[-1], stacklevel=2)
            with progress(escape(f"Replays of {name}, {auction_name(scenario)}"), search.replays, quiet) as advance:
                findings.append(search.run(advance))
    return summarise(name, scenario, sample, findings)


def _by_name(agent: Any, others: Mapping[str, Any] | None) -> dict[str, Any]:
    """All the agents to audit, with `agent` first."""
    if not isinstance(others, Mapping | None):
        raise ValueError(f'others must map names to agents, such as {{"mine": model}}, not {others!r:.80}')
    first = agent if isinstance(agent, Mapping) else {agent if isinstance(agent, str) else "agent": agent}
    agents = {}
    for name, given in *first.items(), *(others or {}).items():
        if str(name) in agents:
            raise ValueError(f"two agents are named {str(name)!r}")
        agents[str(name)] = given
    if agents.get(BY_REQUESTS, BY_REQUESTS) not in (BY_REQUESTS, [BY_REQUESTS]):
        raise ValueError(f"the agent {BY_REQUESTS!r} has a built-in's name")
    return agents | {BY_REQUESTS: BY_REQUESTS}


def _under_auctions(scenario: Scenario, auctions: Sequence[Any] | None) -> list[Scenario]:
    if auctions is None:
        return [scenario]
    if not isinstance(auctions, list | tuple) or not auctions:
        raise ValueError(f'auctions must be a list such as ["opa", "puff"], not {auctions!r:.80}')
    auctions = [load_name(one) if isinstance(one, str) and ":" in one else one for one in auctions]
    price = scenario.settings.get("price")
    scenarios = [scenario.replace(auction=one, price=price if one == "uniform" else None) for one in auctions]
    names = list(map(auction_name, scenarios))
    if len(set(names)) < len(names):
        raise ValueError(f"auctions must have different names, not {', '.join(names)}")
    return scenarios

"""An audit's results: means over the bidders, with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from vmshare_env import Scenario
from vmshare_env.arrays import Bools, Floats
from vmshare_env.engine.replay import Bidder
from vmshare_train.auditing.bidders import BidderSample
from vmshare_train.auditing.search import Findings, Lies
from vmshare_train.evaluation.statistics import Estimate, student_ratio

_CONFIDENCE = 0.975  # that a bidder who is said to gain does


@dataclass(frozen=True)
class Regret:
    """What one kind of lie gains. Money is in the bids' unit, per auction of the liar's stay.

    Attributes:
        value: the gain of the best lie found, as a mean over bidders. It is a lower bound. Where play is random it
            can fall below 0, since a lie that was chosen by luck may lose.
        low: the lower end of its 95% interval.
        high: the upper end.
        gainers: the share of bidders who gain. Where play is random, only those whose gain is significant count.
        operator_loss: the net revenue that one bidder's best lie costs the operator, as a mean with its interval.
        best_lie: the most profitable lie, in words.
    """

    value: float
    low: float
    high: float
    gainers: float
    operator_loss: Estimate
    best_lie: str


@dataclass(frozen=True)
class Audit:
    """The audit of one agent under one auction.

    Attributes:
        agent: its name.
        auction: the auction's name.
        bid: the `Regret` from false bids.
        request: the `Regret` from false requests.
        utility: a truthful bidder's utility per auction of their stay, with `value`, `low` and `high`.
        revenue: the operator's revenue less migration costs per auction, if all tell the truth. Likewise.
        is_random: whether lies were chosen and measured on many draws, since the auction or the agent is random.
        is_reliable: false if the bidders are too few, or the bids too heavy-tailed, to trust the intervals.
        caveats: what a reader must know.
        bidders: for each sampled bidder, and each seed of the agent, the truth, the best lies and their gains.
        others: the audits of the same call's other agents and auctions, `by-requests` among them.
    """

    agent: str
    auction: str
    bid: Regret
    request: Regret
    utility: Estimate
    revenue: Estimate
    is_random: bool
    is_reliable: bool
    caveats: list[str]
    bidders: list[dict[str, Any]] = field(repr=False)
    others: tuple["Audit", ...] = field(default=(), repr=False)


def summarise(agent: str, scenario: Scenario, sample: BidderSample, seeds: Sequence[Findings]) -> Audit:
    """The audit of an agent, from the findings for each of its seeds."""
    returns = np.array([findings.returns for findings in seeds])
    return Audit(
        agent=agent,
        auction=auction_name(scenario),
        bid=_regret(sample, [findings.bid for findings in seeds], "bids {:.6g}"),
        request=_regret(sample, [findings.request for findings in seeds], "requests {}"),
        utility=_mean(sample, [findings.utilities for findings in seeds]),
        revenue=student_ratio(returns, np.full(len(sample.bidders), float(scenario.horizon)), sample.groups),
        is_random=any(len(findings.bid.gains) > 1 for findings in seeds),
        is_reliable=sample.is_reliable,
        caveats=list(dict.fromkeys(sample.caveats)),
        bidders=[
            _bidder_row(seed, n, bidder, findings)
            for seed, findings in enumerate(seeds)
            for n, bidder in enumerate(sample.bidders)
            if bidder.stay
        ],
    )


def auction_name(scenario: Scenario) -> str:
    return scenario.own_auction.name if scenario.own_auction else scenario.auction


def _regret(sample: BidderSample, seeds: Sequence[Lies], wording: str) -> Regret:
    return Regret(
        *_mean(sample, [lies.gains.mean(0) for lies in seeds]),
        gainers=_mean(sample, [_is_gain(lies.gains) for lies in seeds]).value,
        operator_loss=_mean(sample, [lies.operator_losses.mean(0) for lies in seeds]),
        best_lie=_best_lie(sample, seeds, wording),
    )


def _mean(sample: BidderSample, by_seed: Sequence[Floats | Bools]) -> Estimate:
    return student_ratio(np.array(by_seed, np.float64) * sample.weights, sample.weights, sample.groups)


def _is_gain(gains: Floats) -> Bools:
    """Whether each bidder's mean gain is above 0, by Student's test over the draws."""
    draws = len(gains)
    margin = stdtrit(draws - 1, _CONFIDENCE) * gains.std(0, ddof=1) / np.sqrt(draws) if draws > 1 else 0
    return gains.mean(0) > margin


def _best_lie(sample: BidderSample, seeds: Sequence[Lies], wording: str) -> str:
    """Of the lies that gain, the one that did best in the search. The best on the fresh draws would be the luckiest."""
    expected = np.array([lies.expected_gains * _is_gain(lies.gains) for lies in seeds])
    if not expected.any():
        return "No lie was found that pays."
    seed, n = divmod(int(expected.argmax()), len(sample.bidders))
    bidder = sample.bidders[n]
    lies = seeds[seed]
    return (
        f"In test episode {n}, a user at station {_first_station(bidder)} who wants {bidder.vms} "
        f"VM{'s' * (bidder.vms > 1)} at {bidder.bid:.6g} {wording.format(lies.reports[n])}, "
        f"and gains {lies.gains[:, n].mean():.3g} per auction."
    )


def _first_station(bidder: Bidder) -> str:
    stays = bidder.episode.users[bidder.rows]
    return bidder.episode.scenario.labels[stays["station"][stays["start"].argmin()]]


def _bidder_row(seed: int, n: int, bidder: Bidder, findings: Findings) -> dict[str, Any]:
    return {
        "seed": seed,
        "episode": n,
        "station": _first_station(bidder),
        "stay": bidder.stay,
        "vms": bidder.vms,
        "bid": bidder.bid,
        "utility": findings.utilities[n].item(),
        "false_bid": findings.bid.reports[n].item(),
        "bid_gain": findings.bid.gains[:, n].mean().item(),
        "false_request": findings.request.reports[n].item(),
        "request_gain": findings.request.gains[:, n].mean().item(),
    }

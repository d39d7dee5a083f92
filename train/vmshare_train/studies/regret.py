"""The bidders that an audit samples, and its results: means over them, with their intervals."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from vmshare_env import Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Users
from vmshare_env.checks import fits
from vmshare_env.engine.replay import Bidder
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.reliability import interval_caveats
from vmshare_train.evaluate.statistics import Estimate, student_ratio
from vmshare_train.studies.lies import Findings, Lies

_GUESSED = (
    "Some users share a bid, so which rows belong to one user is a guess: a row continues one with the same bid and "
    "request that ends, at another station, as it starts."
)


class BidderSample(NamedTuple):
    """One bidder from each of B test episodes.

    Attributes:
        weights: how many users each bidder was drawn from. With them, a mean is one over all users.
        groups: the episodes that intervals leave out together: those of one recorded day. None if each stands alone.
        is_reliable: false if the episodes are too few, or the bids too heavy-tailed, to trust intervals.
        caveats: what a reader of the audit must know.
    """

    bidders: list[Bidder]
    weights: Floats
    groups: Ints | None
    is_reliable: bool
    caveats: list[str]


def sample_bidders(test: EvaluationSet) -> BidderSample:
    """Draw a bidder from each test episode."""
    scenario = test.scenario
    count = test.episodes
    rng = np.random.default_rng(test.first_seed)
    bidders = []
    weights = np.zeros(count)
    caveats = test.data_caveats()
    for n, episode in enumerate(test.each_episode()):
        table = episode.users
        fits("the bidders' episodes", count * (table.nbytes + 8 * scenario.horizon), "lower bidders or horizon")
        user_of_row, is_guess = users_of(table)
        if is_guess and _GUESSED not in caveats:
            caveats.append(_GUESSED)
        users = np.unique(user_of_row[table["start"] < scenario.horizon])
        weights[n] = len(users)
        if len(users):
            rows = np.flatnonzero(user_of_row == rng.choice(users))
            bidders.append(Bidder(episode, rows, int(table["vms"][rows[0]]), float(table["bid"][rows[0]])))
        else:
            bidders.append(Bidder(episode, np.zeros(0, np.int64), 1, 0.0))
    if np.count_nonzero(weights) < 2:
        raise ValueError(f"an audit needs users in two or more of its {count} test episodes: raise bidders or demand")
    days = np.array([bidder.episode.day for bidder in bidders])
    doubts = interval_caveats(scenario, count, "bidders")
    return BidderSample(bidders, weights, days if np.ptp(days) else None, not doubts, doubts + caveats)


def users_of(table: Users) -> tuple[Ints, bool]:
    """A number for each row's user, and whether joining the rows took a guess.

    A table names no users. One who moves keeps their bid, so rows with one bid are one user, unless the table shows
    that bids are shared: by two rows at once, or with two requests.
    """
    in_order = table[np.lexsort((table["start"], table["bid"]))]
    earlier, later = in_order[:-1], in_order[1:]
    cannot_follow = (later["start"] < earlier["end"]) | (later["vms"] != earlier["vms"])
    if not (cannot_follow & (later["bid"] == earlier["bid"])).any():
        return np.unique(table["bid"], return_inverse=True)[1], False
    user_of_row = _chained(table)
    return user_of_row, len(np.unique(user_of_row)) < len(table)


def _chained(table: Users) -> Ints:
    """Join each row to one with its bid and request that ends, at another station, as it starts."""
    user_of_row = np.arange(len(table))
    leaving: dict[tuple[float, int, int], deque[tuple[int, int]]] = defaultdict(deque)
    for row in np.argsort(table["start"], kind="stable").tolist():
        bid, station, vms, start, end = table[["bid", "station", "vms", "start", "end"]][row].tolist()
        candidates = leaving[bid, vms, start]
        if before := next((stay for stay in candidates if stay[1] != station), None):
            candidates.remove(before)
            user_of_row[row] = user_of_row[before[0]]
        leaving[bid, vms, end].append((row, station))
    return user_of_row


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

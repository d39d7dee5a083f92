"""Find each bidder's best false bid and best false request, and measure them on draws that the search never saw."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Floats
from vmshare_train.auditing.lies import BID_STEPS, false_bids, false_requests, highest_ordinary_bids
from vmshare_train.auditing.replays import Outcomes, Replayer

MEASURING_FACTOR = 4  # a lie is measured on this many times the draws that it was chosen on
_HALVINGS = 12  # of the step around the best bid
_RANDOM_HALVINGS = 2  # a finer step would only follow the noise
_ROUNDING = 1e-9  # as a share of the bidder's money


class Lies(NamedTuple):
    """Each bidder's best lie of one kind. Money is per auction of the bidder's stay."""

    reports: Array  # (bidders,): the truth where no lie paid
    expected_gains: Floats  # (bidders,): on the draws of the search, so with their luck
    gains: Floats  # (draws, bidders): on fresh draws
    operator_losses: Floats  # (draws, bidders)


class Findings(NamedTuple):
    """What the replays of one agent under one auction have shown."""

    utilities: Floats  # (bidders,): truthful, per auction of the stay
    returns: Floats  # (bidders,): the operator's, in each truthful episode
    bid: Lies
    request: Lies


class Search:
    """The search for the lies of all bidders at once.

    Attributes:
        is_repeatable: whether the agent plays one replay in the same way each time.
        replays: how many `run` plays.
    """

    def __init__(self, replayer: Replayer, draws: int) -> None:
        self._replayer = replayer
        scenario, bidders = replayer.scenario, replayer.bidders
        first, again, other = (replayer.play(range(draw, draw + 1)) for draw in (0, 0, 1))
        self.is_repeatable = np.array_equal(first, again)
        if scenario.auction_traits.is_redrawn or not self.is_repeatable or not np.array_equal(first, other):
            choosing, measuring, halvings = draws, MEASURING_FACTOR * draws, _RANDOM_HALVINGS
        else:  # one draw serves for all
            choosing, measuring, halvings = 1, 1, _HALVINGS
        self._choosing = range(choosing)
        self._measuring = range(choosing, choosing + measuring)
        self._stays = np.array([max(bidder.stay, 1) for bidder in bidders])
        highest = highest_ordinary_bids(scenario, bidders)
        self._rounding = _ROUNDING * highest * replayer.true_vms
        self._bids = false_bids(scenario, bidders)
        self._requests = false_requests(scenario, bidders)
        self._bid_steps = [highest / BID_STEPS / 2**halving for halving in range(1, halvings + 1)]
        tries = 1 + len(self._bids) + 2 * halvings + len(self._requests)
        self.replays = len(bidders) * (tries * choosing + 3 * measuring)

    def run(self, advance: Callable[[int], None]) -> Findings:
        """Search and measure. `advance` is told how many replays are done."""
        replayer = self._replayer
        done = 0

        def play(draws: range, **reports: Array) -> Outcomes:
            nonlocal done
            outcomes = replayer.play(draws, **reports)
            done += outcomes.returns.size
            advance(done)
            return outcomes

        def best_of(kind: str, lies: Array, best: Array, best_gains: Floats) -> tuple[Array, Floats]:
            """Each bidder's `best` report and its gain, after trying each row of `lies` as their "bids" or "vms"."""
            for reports in lies:
                gains = self._changes(truth, play(self._choosing, **{kind: reports}))[0].mean(0)
                is_better = gains > best_gains + self._rounding
                best = np.where(is_better, reports, best)
                best_gains = np.where(is_better, gains, best_gains)
            return best, best_gains

        truth = play(self._choosing)
        bids, bid_gains = best_of("bids", self._bids, replayer.true_bids, np.zeros(len(self._stays)))
        # Ever smaller steps around the grid's best: a gain often peaks where the bid only just wins.
        for step in self._bid_steps:
            nearby = np.clip([bids - step, bids + step], 0, replayer.scenario.demand.highest_bid)
            bids, bid_gains = best_of("bids", nearby, bids, bid_gains)
        vms, request_gains = best_of("vms", self._requests, replayer.true_vms, np.zeros(len(self._stays)))

        fresh = play(self._measuring)
        bid = Lies(bids, bid_gains, *self._changes(fresh, play(self._measuring, bids=bids)))
        request = Lies(vms, request_gains, *self._changes(fresh, play(self._measuring, vms=vms)))
        return Findings(fresh.utilities.mean(0) / self._stays, fresh.returns.mean(0), bid, request)

    def _changes(self, truth: Outcomes, lie: Outcomes) -> Floats:
        """The bidder's gains and the operator's losses per auction of the stay, less what is only rounding."""
        changes = np.array([lie.utilities - truth.utilities, truth.returns - lie.returns]) / self._stays
        return np.where(abs(changes) > self._rounding, changes, 0.0)

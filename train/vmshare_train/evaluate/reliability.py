"""When a score or its interval is not to be trusted."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.demand.base import Demand
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluate.evaluation_set import MAX_EPISODES
from vmshare_train.evaluate.outcomes import OptimalReturns
from vmshare_train.evaluate.result_types import CeilingFacts
from vmshare_train.evaluate.statistics import ratio, skewness, student_ratio

FEWEST_EPISODES = 10

_EPISODES_PER_SQUARED_SKEW = 35  # Cochran's rule has 25, which leaves no room for error in the skewness
_OUTLYING = 2  # a tail is heavy only if an episode offers this many times the median
_SAMPLED_EPISODES = 4096
_SAMPLED_FROM_A_FUNCTION = 1024  # a user's function may be slow
_MOST_SAMPLED_USERS = 300_000
_BATCH = 8
_FAR_ABOVE = 0.01  # more than skew alone puts Student's interval above a ceiling
_ROUNDING = 1e-6
_CONSEQUENCE = "intervals may be too narrow, so no verdict is given"


class UnreliableScoreWarning(UserWarning):
    """A score or its interval is not to be trusted. The message says why."""


def warn_of(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, UnreliableScoreWarning, stacklevel=3)


def interval_caveats(scenario: Scenario, episodes: int, unit: str = "episodes") -> list[str]:
    """Warn, and say why, if intervals on this many episodes may hold the truth less than 90% of the time.

    Every job that shows intervals calls this. `unit` names the job's argument that sets the number of episodes.
    """
    caveats = _interval_doubts(scenario, episodes, unit)
    warn_of(caveats)
    return caveats


def _interval_doubts(scenario: Scenario, episodes: int, unit: str) -> list[str]:
    offers = _sampled_offers(scenario, episodes)
    days = len(scenario.demand.days_of(scenario.split))
    is_replayed = len(np.unique(offers)) <= days  # unlike a trace, whose bids are drawn anew
    if is_replayed and 1 < days < FEWEST_EPISODES:
        advice = f"Give a file of at least {5 * FEWEST_EPISODES} episodes, of which a fifth is held out."
        return [f"{days} recorded episodes are too few: {_CONSEQUENCE}. {advice}"]
    needed = _episodes_for_the_tail(offers)
    if episodes >= max(needed, FEWEST_EPISODES):
        return []
    if needed <= FEWEST_EPISODES:
        cause = f"{episodes} {unit} are too few"
        advice = f"Use at least {FEWEST_EPISODES} {unit}."
    elif scenario.demand.highest_bid <= _OUTLYING * scenario.bid_scale:  # the bids have no tail
        cause = f"{episodes} {unit} are too few for a market whose demand differs this much between episodes"
        advice = f"Use {needed:,} {unit} or more, or a longer horizon."
    else:
        cause = f"The bids are too heavy-tailed for {episodes} {unit}"
        advice = "Cap the bids."
        if needed <= MAX_EPISODES:
            advice = f"Cap the bids, or use {needed:,} {unit} or more: a tail with no end needs ever more."
    return [f"{cause}: {_CONSEQUENCE}. {advice}"]


def score_doubts(returns: Floats, optimal_returns: OptimalReturns, ceiling: CeilingFacts | None) -> list[str]:
    """Why an agent's score is too good to be true. Empty if it is not."""
    sample = returns, optimal_returns.optimum, optimal_returns.groups
    low = ratio(*sample).low
    if low > 1 + _ROUNDING:
        return ["The score lies above 1, which no play of this market can reach. Check what changes the market."]
    if len(optimal_returns.optimum) >= FEWEST_EPISODES:
        # To match the optimum in every episode gives a wide interval, but is no less suspect.
        low = max(low, student_ratio(*sample).low - _FAR_ABOVE)
    if ceiling and low > ceiling["high"] + _ROUNDING:
        return [
            f"The score lies above the ceiling of {ceiling['value']:.4f}, the most to expect without knowing the "
            "future. Check whether the agent reads the episode ahead."
        ]
    return []


def _episodes_for_the_tail(offers: Floats) -> int:
    """How many episodes the skew of the offers calls for, by Cochran's rule."""
    if offers.max() <= _OUTLYING * np.median(offers):
        return 0
    return math.ceil(_EPISODES_PER_SQUARED_SKEW * max(skewness(offers), 0) ** 2)


def _sampled_offers(scenario: Scenario, episodes: int) -> Floats:
    """The money that the users offer in each of many episodes: bid × VMs × steps, summed.

    These are not the test's episodes, since an interval fails just when those have missed the tail.
    """
    sampled = _SAMPLED_FROM_A_FUNCTION if type(scenario.demand) is Demand else _SAMPLED_EPISODES
    days = scenario.demand.days_of(scenario.split)
    offers: list[float] = []
    users = 0
    while len(offers) < max(episodes, sampled) and users < _MOST_SAMPLED_USERS:
        keys = len(offers) + np.arange(_BATCH)
        tables = scenario.demand.draw_tables(keys.astype(np.uint64), days[keys % len(days)], scenario.horizon)
        rows = tables.rows
        steps = rows["end"].clip(0, scenario.horizon) - rows["start"].clip(0, scenario.horizon)
        offers += [table.sum() for table in np.split(rows["bid"] * rows["vms"] * steps, tables.bounds[1:-1])]
        users += len(rows)
    return np.array(offers)

import csv
import json
import re

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from vmshare_baselines import Greedy
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Sale, Scenario, opa
from vmshare_train import Wrapped, audit

pytestmark = pytest.mark.filterwarnings("ignore:.*episodes are too few")

TINY = Scenario(demand={"users": [3, 2]}, vms=4, horizon=3)
PUFF = TINY.replace(auction="puff")
MOVING = {"kind": "road", "stations": 3, "stay": (2, 3), "convoys_per_step": 0.4}


def quick(env, agent, **settings):
    return audit(env, agent, **{"bidders": 8, "draws": 2, "quiet": True} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"demand": {"users": [4, 3], "bids": [0.1, 0.2, 0.3, 0.3, 0.6, 0.7]}},  # ties, which rounding could break
        {"demand": MOVING, "lookahead": 0, "migration_time": 1, "move_budget": 3, "capacity": 5},
    ],
)
def test_no_false_bid_pays_under_puff_if_the_placement_ignores_bids(settings):
    result = quick("VMSharePUFF-v0", "stay", horizon=5, bidders=30, **settings)
    assert [one.agent for one in result.others] == ["by-requests"]
    for one in result, *result.others:
        assert (one.bid.value, one.bid.low, one.bid.high, one.bid.gainers) == (0, 0, 0, 0)
        assert one.utility.value > 0


def test_the_regret_of_staying_under_opa_equals_a_brute_force():
    result = quick(TINY, "stay", bidders=20)
    bid_gains, request_gains = [], []
    for row, episode in zip(result.bidders, Purpose.TEST.episodes(TINY, 0, 20), strict=True):
        book = episode.users[episode.users["station"] == int(row["station"])]
        is_liar = book["bid"] == row["bid"]
        supply = episode.start[int(row["station"])]

        def utility(vms, bid, book=book, is_liar=is_liar, supply=supply, row=row):
            sale = opa(np.where(is_liar, vms, book["vms"]), np.where(is_liar, bid, book["bid"]), supply)
            return row["bid"] * min(sale.allocation[is_liar][0], row["vms"]) - sale.payments[is_liar][0]

        # OPA's price changes only where the liar's bid earns, from some VMs, what a rival's does from some others.
        ties = {bid * a / b for bid in book["bid"] for a in range(5) for b in range(1, 5)}
        bids = [bid for tie in ties for bid in (tie - 1e-9, tie + 1e-9) if 0 < bid <= 1]
        truthful = utility(row["vms"], row["bid"])
        assert row["utility"] == pytest.approx(truthful)
        bid_gains.append(max(0, max(utility(row["vms"], bid) for bid in bids) - truthful))
        request_gains.append(max(utility(vms, row["bid"]) for vms in range(1, 13)) - truthful)
    # The search's last step is 1 / (12 × 2¹²), and a bidder pays for up to 3 VMs.
    assert [row["bid_gain"] for row in result.bidders] == pytest.approx(bid_gains, abs=1e-4)
    assert result.bid.value == pytest.approx(np.mean(bid_gains), abs=1e-4)
    assert result.bid.gainers == pytest.approx(np.mean(np.array(bid_gains) > 1e-6))
    assert result.bid.low > 0
    assert result.request.value == pytest.approx(np.mean(request_gains))


def discounting(vms, bids, supply):
    """First come, first served, at 0.5. But a bid near 0.25 pays 0.1, and a request of 4 gets all for free."""
    allocation = np.clip(supply - (vms.cumsum() - vms), 0, vms)
    prices = np.where(vms == 4, 0, np.where((bids > 0.22) & (bids < 0.3), 0.1, 0.5))
    return Sale(0.5, (prices * allocation).sum(), allocation, prices * allocation)


def test_a_planted_lie_is_caught_with_its_gain_per_auction_of_the_stay():
    demand = Demand(lambda rng: [(0, 2, 0.8, 1, 2), (1, 2, 0.8, 2, 4)], 2, 1)
    result = quick("VMShare-v0", "stay", demand=demand, auction=discounting, vms=8, start="even", horizon=6, bidders=2)
    assert result.utility.value == pytest.approx(2 * (0.8 - 0.5))
    assert (result.bid.value, result.bid.operator_loss.value, result.bid.gainers) == pytest.approx((0.8, 0.8, 1))
    assert result.request.value == pytest.approx(1)
    assert re.search(r"station 0 who wants 2 VMs at 0.8 bids 0\.2\d*, and gains 0.8 per auction", result.bid.best_lie)
    assert result.revenue.value == pytest.approx(0.5)


class Wanderer:
    """Moves at random, and ignores bids. One that is `nested` hides its generator from the audit."""

    def __init__(self, nested=False):
        rng = np.random.default_rng(0)
        self.rng = [rng] if nested else rng

    def predict(self, observations, state=None):
        return np.ravel(self.rng)[0].integers(3, size=len(observations)), None


def test_a_random_agent_that_ignores_bids_shares_its_numbers_and_so_has_no_regret():
    agent = Wanderer()
    before = agent.rng.bit_generator.state
    result = quick(PUFF, agent, others={"random": "random"})
    assert [(one.bid.value, one.bid.gainers) for one in (result, *result.others)] == [(0, 0)] * 3
    assert agent.rng.bit_generator.state == before


class Scrambler(Wanderer):
    """Every action is as likely whatever the bids, but each bid gives a draw other luck."""

    def predict(self, observations, state=None):
        actions, _ = super().predict(observations)
        return (actions + (1e5 * observations.sum(1)).astype(int)) % 3, None


def test_a_lie_is_measured_on_other_draws_than_it_was_chosen_on():
    result = quick(PUFF, Scrambler(), bidders=100)
    assert sum(row["false_bid"] != row["bid"] for row in result.bidders) > 20
    assert result.bid.low < 0
    assert result.bid.gainers < 0.05


def test_luck_is_not_counted_as_gain_where_random_numbers_cannot_be_shared():
    with pytest.warns(UserWarning, match="cannot share its random numbers"):
        result = quick(TINY, Wanderer(nested=True), auction="uniform", price=0.0, bidders=100)
    # Every bid wins at the price 0, so none can matter.
    assert result.is_random
    assert result.bid.low < 0 < result.bid.high < 0.05
    assert result.bid.gainers < 0.1


def test_wrappers_and_functions_play_the_same_replays_as_the_bare_agent():
    scenario = PUFF.replace(vms=6)
    greedy = Greedy(scenario)

    def negated(env):
        return gym.wrappers.TransformObservation(env, np.negative, env.observation_space)

    wrapped = Wrapped(lambda observation: greedy.predict(-observation)[0], negated)
    result = quick(scenario, greedy, others={"wrapped": wrapped, "seeds": [greedy, greedy]}, bidders=4, draws=1)
    assert any(row["bid_gain"] for row in result.bidders)
    assert result.others[0].bidders == result.bidders
    assert result.others[1].bid.value == pytest.approx(result.bid.value)


def test_agents_of_stations_are_audited():
    result = quick(TINY, Wrapped(lambda view: 0, per_station=True), others={"stay": "stay"}, bidders=3)
    assert result.bidders == result.others[0].bidders


def test_a_wrapper_that_would_see_other_halves_is_refused():
    def peeking(env):
        return gym.wrappers.TransformObservation(env, lambda _: env.revenue_curves(), None)

    with pytest.raises(ValueError, match="an audit under PUFF cannot give a wrapper"):
        quick(PUFF, Wrapped(lambda curves: 0, peeking))


def test_an_agent_that_follows_bids_makes_puff_untruthful():
    assert quick(PUFF, "greedy", horizon=10, vms=6, bidders=200).bid.low > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bidders": 1}, "bidders"),
        ({"draws": 0}, "draws"),
        ({"auctions": "puff"}, "auctions must be a list"),
        ({"auctions": ["opa", opa]}, "different names"),
        ({"others": {"stay": "random"}}, "two agents are named 'stay'"),
        ({"others": {"by-requests": "stay"}}, "built-in's name"),
        ({"demand": {"users": [0, 0]}}, "needs users"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        quick(TINY, "stay", **arguments)


def test_the_command_reports_a_point_for_each_agent_and_auction(vmshare, tmp_path):
    arguments = ["audit", "--policy", "<b>[/x]=stay", "--auction", "opa", "--auction", "puff"]
    arguments += ["--set", "horizon=3", "--bidders", "4", "--out", "a"]
    status, printed, _ = vmshare(*arguments)
    assert status == 0
    assert "lower bound" in printed
    results = json.loads((tmp_path / "a/results.json").read_text())
    points = [(name, auction) for auction in ("opa", "puff") for name in ("<b>[/x]", "by-requests")]
    assert [(one["agent"], one["auction"]) for one in results["audits"]] == points
    assert len(list(csv.DictReader((tmp_path / "a/bidders.csv").read_text().splitlines()))) == 16
    assert "<b>" not in (tmp_path / "a/report.html").read_text()
    assert vmshare(*arguments)[0] == 2


def test_every_audit_says_where_its_intervals_are_not_to_be_trusted():
    heavy = TINY.replace(horizon=1, demand={"users": [3, 2], "bids": stats.lognorm(2)})
    with pytest.warns(UserWarning, match="too heavy-tailed for 20 bidders"):
        result = quick(heavy, "stay", bidders=20)
    for one in result, *result.others:
        assert not one.is_reliable
        assert any("too narrow" in caveat for caveat in one.caveats)
    assert quick(TINY, "stay", bidders=20).is_reliable


def test_a_dict_of_agents_is_audited_by_name():
    result = quick(TINY, {"mine": "stay", "theirs": ["random"]})
    assert [one.agent for one in (result, *result.others)] == ["mine", "theirs", "by-requests"]

from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from vmshare_baselines.optimum.hindsight import solve
from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Demand, Scenario
from vmshare_env.auctions import Sale, puff_with_halves
from vmshare_train import ceiling
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.studies.ceiling import ceiling_by
from vmshare_train.studies.penalty import full_penalty, relax, relax_by_recursion
from vmshare_train.studies.value_fitting import fit_value_function
from vmshare_train.studies.values import MoveRules, StateEncoder, play_greedily

STAY = 3
COST = 1.3
HORIZON = 16
# Each user pays 1 for one VM, so the numbers of users at the two stations are all that matters.
UNIT_USERS = {"kind": "ring", "stations": 2, "users_per_station": 1, "requests": (1, 1), "bids": (1, 1)}
TINY = Scenario(
    demand=UNIT_USERS | {"stay": STAY, "mobility": 0, "swing": 0},
    vms=2,
    horizon=HORIZON,
    migration_cost=COST,
    start="even",
)
RING = {"kind": "ring", "stations": 3, "stay": 3, "period": 4}
ROAD = {"kind": "road", "stations": 3, "stay": (2, 3), "convoys_per_step": 0.3, "users_per_convoy": 2}
LIMITED = {
    "capacity": [2, 4, 3],
    "moves_per_auction": 2,
    "migration_cost": [[0, 0.1, np.inf], [0.2, 0, 0.1], [0.1, np.inf, 0]],
}


def online_values():
    """Of TINY, by Bellman: the best expected return, and `[t][VMs at 0, users at 0, users at 1]` after the move."""
    users = np.arange(14)
    arrivals = stats.poisson.pmf(users, 1 / STAY)
    chances = np.array([np.convolve(stats.binom.pmf(users, n, 1 - 1 / STAY), arrivals)[:14] for n in users])
    revenue = np.array([np.add.outer(np.minimum(users, v), np.minimum(users, 2 - v)) for v in range(3)])
    value = np.zeros(revenue.shape)
    afters = []
    for _ in range(HORIZON):
        after = revenue + chances @ value @ chances.T
        afters.insert(0, after)
        value = np.array(
            [np.max([after[w] - COST * abs(w - v) for w in range(3) if abs(w - v) < 2], 0) for v in range(3)]
        )
    first = stats.poisson.pmf(users, 1)
    return first @ value[1] @ first, afters


def users_by_station(episode, step):
    rows = episode.users[(episode.users["start"] <= step) & (step < episode.users["end"])]
    return np.bincount(rows["station"], minlength=2)


def best_online_return(episode, afters):
    held = episode.start[0]
    total = 0.0
    for step, after in enumerate(afters):
        left, right = users_by_station(episode, step)
        options = [(after[w, left, right] - COST * abs(w - held), w) for w in range(3) if abs(w - held) < 2]
        _, chosen = max(options)
        total += min(left, chosen) + min(right, 2 - chosen) - COST * abs(chosen - held)
        held = chosen
    return total


@pytest.fixture(scope="module")
def learnt():
    return fit_value_function(StateEncoder(TINY), 300, 1, lambda: None)


@pytest.fixture(scope="module")
def eval_set():
    return EvaluationSet(TINY, 600, 1)


def myopic(states):
    return states.curves


def zero_values(states):
    return 0 * states.curves


def first_price(vms, bids, supply):
    allocation = np.diff(np.minimum(np.r_[0, vms.cumsum()], supply))
    return Sale(0.0, float(allocation @ bids), allocation, allocation * bids)


def best_online_score(eval_set):
    """The score of TINY's optimal online policy, from any start."""
    _, afters = online_values()
    returns = [best_online_return(episode, afters) for episode in eval_set.each_episode()]
    return sum(returns) / eval_set.optimal_returns().optimum.sum()


def puff_curves(users, vms):
    """A station's revenue curve under each of PUFF's equally likely splits, by the plain auction."""
    everyone = np.arange(len(users))
    halves = [(np.array(half), np.delete(everyone, half)) for half in combinations(everyone, len(users) // 2)]
    return [[puff_with_halves(users["vms"], users["bid"], v, *two).revenue for v in range(vms + 1)] for two in halves]


def puff_online_value(episode, vms, cost):
    """The best expected return of two stations with fixed users, by Bellman. The state is the VMs at station 0."""
    curves = [puff_curves(episode.users[episode.users["station"] == k], vms) for k in range(2)]
    revenues = np.array([np.add(left, right[::-1]) for left, right in product(*curves)])
    distance = abs(np.subtract.outer(range(vms + 1), range(vms + 1)))
    costs = np.where(distance < 2, cost * distance, np.inf)
    value = np.zeros(vms + 1)
    for _ in range(episode.scenario.horizon):
        value = ((revenues + value)[:, None] - costs).max(2).mean(0)
    return value[episode.start[0]]


def test_the_gap_lifts_a_poor_greedy_policy_above_the_online_optimum():
    # No single auction repays a move, so the myopic policy never mends a bad start.
    eval_set = EvaluationSet(TINY.replace(start="random"), 300, 1)
    found = ceiling_by(myopic, eval_set, episodes=300, redraws=32)
    # The gap is measured on other episodes, so the ceiling has a sampling error. The greedy score is far outside it.
    assert found.greedy.high + 0.1 < best_online_score(eval_set) <= found.high < 1


def test_the_recursion_lifts_a_poor_greedy_policy_to_the_online_optimum():
    scenario = Scenario(auction="puff", demand={"users": (4, 4)}, vms=4, horizon=8, migration_cost=0.3)
    eval_set = EvaluationSet(scenario, 150, 1)
    values = [puff_online_value(episode, 4, 0.3) for episode in eval_set.each_episode()]
    best = sum(values) / eval_set.optimal_returns().optimum.sum()
    found = ceiling_by(myopic, eval_set, episodes=2, redraws=32)
    assert found.greedy.high + 0.02 < found.low <= best <= found.high < 1


def test_the_learnt_ceiling_is_just_above_the_online_optimum_and_well_below_hindsight(learnt, eval_set):
    found = ceiling_by(learnt, eval_set, episodes=60, redraws=128)
    best = best_online_score(eval_set)
    # `best` is a sample too, so it is held to the interval.
    assert found.greedy.low < best <= found.high
    assert found.value < best + 0.01
    assert found.high < 0.98


@pytest.mark.parametrize("name", ["learnt", "myopic", "none", "backwards"])
def test_any_value_function_bounds_the_online_optimum(name, learnt):
    value_fn = {
        "learnt": learnt,
        "myopic": myopic,
        "none": zero_values,
        "backwards": lambda states: -3 * states.curves,
    }[name]
    rng = np.random.default_rng(0)
    episodes = Purpose.TEST.episodes(TINY, 2, 200)
    encoder = StateEncoder(TINY)
    bounds = [relax(encoder, one, value_fn, full_penalty(encoder, one, value_fn, 32, rng)).optimum for one in episodes]
    assert np.mean(bounds) + 2 * stats.sem(bounds) >= online_values()[0]
    if name == "learnt":
        assert np.mean(bounds) < 1.02 * online_values()[0]


def mean_penalty_of_a_fixed_agent(scenario, law):
    """In standard errors. The agent is greedy for the coming auction, so its holdings depend on the past."""
    rng = np.random.default_rng(0)
    encoder = StateEncoder(law)
    totals = []
    for episode in Purpose.TEST.episodes(scenario, 3, 250):
        held = play_greedily(encoder.states(episode).curves, episode.start, MoveRules.of(scenario)).held
        totals.append(np.take_along_axis(full_penalty(encoder, episode, myopic, 4, rng), held[..., None], 2).sum())
    assert np.std(totals) > 0.1
    return abs(np.mean(totals)) / stats.sem(totals)


@pytest.mark.parametrize(
    "settings",
    [{"auction": "puff"}, {"demand": RING, **LIMITED}, {"demand": ROAD, "auction": "uniform", "price": 0.4}],
)
def test_the_penalty_has_mean_zero(settings):
    scenario = Scenario(vms=5, horizon=12, **settings)
    assert mean_penalty_of_a_fixed_agent(scenario, scenario) < 3


def test_the_penalty_under_a_wrong_law_does_not():
    scenario = Scenario(vms=5, horizon=12, demand=RING)
    assert mean_penalty_of_a_fixed_agent(scenario, scenario.replace(demand=RING | {"users_per_station": 4})) > 4


@pytest.mark.parametrize("settings", [LIMITED, {"auction": "puff"}, {"vms": 30, "horizon": 2}])
def test_with_no_penalty_the_returns_are_those_of_hindsight_and_of_the_environment(settings):
    scenario = Scenario(**{"demand": RING, "vms": 5, "horizon": 8, "actions": "pair", "migration_cost": 0.1} | settings)
    encoder = StateEncoder(scenario)
    (episode,) = Purpose.TEST.episodes(scenario, 0, 1)
    relaxed = relax(
        encoder, episode, zero_values, full_penalty(encoder, episode, zero_values, 2, np.random.default_rng(0))
    )
    stayed = play(scenario, lambda *_: (np.zeros((1, 2), int), None), Purpose.TEST.seed(0), 1)
    assert relaxed == pytest.approx((solve(episode).value, stayed.returns[0]))


@pytest.mark.parametrize(
    "settings",
    [{"demand": ROAD, **LIMITED}, {"demand": RING, "auction": first_price, "horizon": 2, "vms": 2, "lookahead": 0}],
)
def test_ceiling_end_to_end(settings):
    options = {"vms": 5, "horizon": 6, "episodes": 3, "redraws": 8, "updates": 20, "test_episodes": 10} | settings
    found = ceiling(quiet=True, **options)
    assert 0.5 < found.greedy.value <= found.value <= found.high <= 1
    assert found.low <= found.value
    assert ceiling(quiet=True, **options) == found


@pytest.mark.parametrize("settings", [{}, LIMITED])
def test_with_nothing_to_redraw_the_recursion_is_hindsight(settings):
    scenario = Scenario(demand={"users": (2, 1, 3)}, vms=5, horizon=6, **{"migration_cost": 0.1} | settings)
    for episode in Purpose.TEST.episodes(scenario, 0, 5):
        relaxed = relax_by_recursion(StateEncoder(scenario), episode, myopic, 2, np.random.default_rng(0))
        assert relaxed.optimum == pytest.approx(solve(episode).value)


def test_under_puff_the_recursion_charges_nothing_on_average_and_is_below_hindsight():
    scenario = Scenario(auction="puff", demand={"users": (3, 2, 3)}, vms=5, horizon=8, migration_cost=0.4)
    encoder = StateEncoder(scenario)
    rng = np.random.default_rng(0)
    charged, saved = [], []
    for episode in Purpose.TEST.episodes(scenario, 0, 300):
        curves = encoder.states(episode).curves
        relaxed = relax_by_recursion(encoder, episode, myopic, 32, rng)
        assert relaxed.gap > -1e-9
        charged.append(play_greedily(curves, episode.start, MoveRules.of(scenario)).net_return(curves) - relaxed.greedy)
        saved.append(solve(episode).value - relaxed.optimum)
    assert abs(np.mean(charged)) < 3 * stats.sem(charged)
    assert np.mean(saved) > 0


def test_a_value_function_that_does_not_help_leaves_hindsight_as_the_ceiling():
    assert ceiling_by(lambda states: -3 * states.curves, EvaluationSet(TINY, 10, 1), 10, 8)[:3] == (1, 1, 1)


def test_where_nothing_changes_the_ceiling_is_hindsight():
    assert ceiling("VMShare-v0", updates=5, test_episodes=4, horizon=5, quiet=True)[:3] == (1, 1, 1)


@pytest.mark.parametrize(
    ("env", "settings", "reason"),
    [
        ("VMShareCity-v0", {}, "exact optimum"),
        ("VMShare-v0", {"demand": Demand(lambda rng: [(0, 1, 0.5)], 2, 1)}, "law is not known"),
        ("VMShareDynamic-v0", {"auction": first_price}, "call your auction"),
        ("VMShareDynamic-v0", {"redraws": 10**6}, "half an hour"),
        ("VMShareDynamic-v0", {"episodes": 1}, "episodes must be"),
    ],
)
def test_refusals(env, settings, reason):
    with pytest.raises(ValueError, match=reason):
        ceiling(env, **settings)


def test_the_interval_covers_the_error_of_the_gap(monkeypatch, eval_set):
    gaps = [0.0, 0.0, 0.0, 0.3, 0.6]
    monkeypatch.setattr("vmshare_train.studies.ceiling._gaps", lambda *_: gaps)
    found = ceiling_by(myopic, eval_set, len(gaps), 1)
    gap_error = stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps) / eval_set.optimal_returns().optimum.mean()
    greedy_error = found.greedy.value - found.greedy.low
    assert found.value - found.low == pytest.approx(np.hypot(gap_error, greedy_error), rel=0.02)


def test_the_learnt_values_are_near_the_exact_ones_up_to_the_last_step(learnt):
    """Both are taken relative to the even placement, since only differences are learnt."""
    _, afters = online_values()
    errors = []
    for episode in Purpose.TEST.episodes(TINY, 4, 40):
        values = learnt(StateEncoder(TINY).states(episode))
        for step, after in enumerate(afters):
            left, right = users_by_station(episode, step)
            error = values[step, 0] + values[step, 1, ::-1] - after[:, left, right]
            errors.append(abs(error[[0, 2]] - error[1]).mean())
    by_step = np.reshape(errors, (-1, HORIZON)).mean(0)
    assert by_step.max() < 0.3

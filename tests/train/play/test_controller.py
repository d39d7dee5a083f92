"""A controller that is fed the simulator's users must see, move and sell as the simulator does."""

import datetime
import json
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from vmshare_baselines import CMAP, Greedy, Planner
from vmshare_env import Observation, Sale, Scenario, multiagent, opa, read_sessions, read_traffic, uniform
from vmshare_env.demand.table import is_present
from vmshare_env.wrappers import MarketContext, ScaledObservation, ShapedReward
from vmshare_train import Controller, Wrapped, pretrained

USERS = {"station": [0, 0, 3], "vms": [2, 3, 1], "bid": [0.5, 0.9, 0.4]}
EVEN = [2, 2, 2, 2, 2]


def trace(start="2024-03-01", hours=3, **options):
    times = pd.date_range(start, periods=hours, freq="h")
    load = np.random.default_rng(0).uniform(1, 9, (hours, 3))
    return read_traffic(pd.DataFrame(load, columns=["north", "mid", "south"]).assign(time=times), **options)


def market(name):
    if name == "trace":
        return Scenario(demand=trace(), migration_cost=0.1)
    if name == "Budget":
        return Scenario("VMShareBudget-v0", horizon=40, move_budget=6)
    return Scenario(f"VMShare{name}-v0", horizon=40, migration_cost=0.1)


def untrained(env):
    return PPO("MlpPolicy", env, seed=0, n_steps=8, batch_size=8, policy_kwargs={"net_arch": [16], "ortho_init": False})


class Spy:
    """Moves at random, legally or not, and keeps what it is shown."""

    def __init__(self, scenario):
        self.space = scenario.actions.space()
        self.reset()

    def reset(self):
        self.space.seed(0)
        self.seen = []

    def __call__(self, observation, action_masks=None):
        self.seen.append((observation, action_masks))
        return self.space.sample()


def check_step(controller, bare, step, take_step, episode):
    """Ask the controller, let the simulator take its own step, and compare. Return whether a VM moved."""
    scenario = bare.scenario
    before = bare.markets.state.placement[0].copy()
    users = episode.users[is_present(episode.users, step // scenario.moves_per_auction)]
    advice = controller.advise(users, before, step=step)
    info = take_step()
    change = info["placement"] - before
    move = tuple(scenario.labels[k] if info["moved"] else None for k in (change.argmin(), change.argmax()))
    assert (advice.source, advice.destination) == move
    assert list(advice.placement.values()) == info["placement"].tolist()
    assert list(advice.prices.values()) == pytest.approx(info["prices"], rel=1e-12)  # its revenue ÷ VMs sold
    assert advice.cost == info["migration_cost"]
    assert advice.payments.sum() == pytest.approx(info["revenue"])
    if scenario.lending_cost is not None:
        assert (list(advice.borrowed.values()), advice.lending_cost) == (list(info["borrowed"]), info["lending_cost"])
    return info["moved"]


def check_episode(controller, env, predict):
    observation, _ = env.reset(seed=3)
    bare = env.unwrapped
    state = None

    def take_step():
        nonlocal observation, state
        action, state = predict(observation, state)
        observation, *_, info = env.step(action)
        return info

    assert sum(check_step(controller, bare, t, take_step, bare.episode()) for t in range(bare.scenario.steps))


@pytest.mark.parametrize("name", ["Dynamic", "Blind", "Budget", "trace"])
@pytest.mark.parametrize("kind", ["planner", "generalist", "sb3"])
@pytest.mark.filterwarnings("ignore:This market is far outside")
def test_it_gives_the_simulators_moves_and_prices(name, kind):
    scenario = market(name)
    agent = {
        "planner": lambda: Planner(scenario, forecast=0.5, smoothing=0.5 * bool(scenario.lookahead)),
        "generalist": lambda: pretrained(scenario, trained_on="any"),
        "sb3": lambda: untrained(scenario.make()),
    }[kind]()
    controller = Controller(scenario, "generalist" if kind == "generalist" else agent)
    for _ in range(2):
        check_episode(controller, scenario.make(), lambda seen, state: agent.predict(seen, state, deterministic=True))
        controller.reset()


def first_come(vms, bids, supply):
    return uniform(vms, bids, supply, 0.3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"auction": "uniform", "price": 0.4, "actions": "pair"},
        {"lookahead": 0, "moves_per_auction": 3, "migration_time": 2},
        {"moves_per_auction": 2, "capacity": 5, "move_budget": 9, "migration_time": 4, "actions": "pair"},
        {"auction": first_come, "migration_time": 3, "lookahead": 1},
        {"lending_cost": 0},
        {"lending_cost": 0.1, "moves_per_auction": 2, "capacity": 5, "move_budget": 9, "migration_time": 2},
    ],
)
def test_the_agent_sees_the_simulators_observations_and_masks(settings):
    scenario = Scenario("VMShareDynamic-v0", horizon=20, **settings)
    live, simulated = Spy(scenario), Spy(scenario)
    env = scenario.make()
    check_episode(Controller(scenario, live), env, lambda seen, _: (simulated(seen, env.action_masks()), None))
    np.testing.assert_equal(live.seen, simulated.seen)


def test_past_the_horizon_the_clock_and_the_vms_in_transit_go_on():
    long = Scenario("VMShareDynamic-v0", horizon=30, migration_time=3, demand={"period": 5})
    live, simulated = Spy(long), Spy(long)
    env = long.make()
    controller = Controller(long.replace(horizon=7), live)
    check_episode(controller, env, lambda seen, _: (simulated(seen, env.action_masks()), None))
    np.testing.assert_allclose([seen for seen, _ in live.seen], [seen for seen, _ in simulated.seen], atol=1e-6)


def test_the_budget_renews_at_each_horizon():
    scenario = Scenario(horizon=3, move_budget=2, vms=50)
    seen = []
    controller = Controller(scenario, lambda observation: seen.append(observation) or 1)
    placement = [10] * 5
    for _ in range(7):
        placement = controller.advise([], placement).placement
    assert Observation(scenario, seen).budget_left.tolist() == [2, 1, 0, 2, 1, 0, 2]
    assert Observation(scenario, seen).time_left.tolist() == [3, 2, 1, 3, 2, 1, 3]
    assert placement["0"] == 5


@pytest.mark.parametrize(
    "wrapper",
    [
        lambda env: MarketContext(ScaledObservation(env)),
        lambda env: gym.wrappers.FrameStackObservation(ScaledObservation(ShapedReward(env)), 3),
    ],
)
def test_a_model_keeps_its_wrappers(wrapper):
    scenario = market("Dynamic")
    model = untrained(wrapper(scenario.make()))
    controller = Controller(scenario, model)
    for _ in range(2):
        check_episode(controller, wrapper(scenario.make()), lambda seen, _: model.predict(seen, deterministic=True))
        controller.reset()
    assert [controller.advise(USERS, [4] * 5, step).step for step in range(35, 85)] == list(range(35, 85))


def test_a_zip_keeps_its_scaling(tmp_path):
    scenario = market("Dynamic")
    env = ScaledObservation(scenario.make())
    model = untrained(env)
    model.save(tmp_path / "model.zip")
    controller = Controller(scenario, tmp_path / "model.zip")
    check_episode(controller, env, lambda seen, _: model.predict(seen, deterministic=True))


def test_a_model_keeps_its_vector_wrappers():
    scenario = market("Dynamic")
    normalizer = VecNormalize(DummyVecEnv([scenario.make]))
    model = untrained(VecFrameStack(normalizer, 2)).learn(8)
    env = gym.wrappers.TransformObservation(scenario.make(), normalizer.normalize_obs, None)
    env = gym.wrappers.FrameStackObservation(env, 2, padding_type="zero")
    check_episode(Controller(scenario, model), env, lambda seen, _: model.predict(seen.ravel(), deterministic=True))


def test_stations_wake_as_in_the_pettingzoo_form():
    def station(view):
        return int(np.abs(view).sum() * 100) % 11

    scenario = market("Dynamic")
    controller = Controller(scenario, Wrapped(station, per_station=True), seed=3)
    env = multiagent.parallel_env(scenario)
    views, _ = env.reset(seed=3)

    def take_step():
        nonlocal views
        views, *_, infos = env.step({name: station(view) for name, view in views.items()})
        return infos["station_0"]

    assert sum(check_step(controller, env, step, take_step, env.markets.episode(0)) for step in range(40))


def test_wrappers_that_change_actions_are_refused_at_once():
    def reversed_actions(env):
        return gym.wrappers.TransformAction(env, lambda action: 20 - action, env.action_space)

    with pytest.raises(ValueError, match="its wrappers change its actions"):
        Controller("VMShare-v0", Wrapped(lambda observation: 0, reversed_actions))


@pytest.mark.parametrize(
    "users",
    [
        USERS,
        pd.DataFrame(USERS),
        pd.DataFrame(USERS).to_dict("records"),
        [("0", 2, 0.5), ("0", 3, 0.9), ("3", 1, 0.4)],
    ],
)
def test_users_in_any_form_get_their_shares_in_their_order(users):
    advice = Controller("VMShare-v0", "stay").advise(users, {"0": 3, 3: 7})
    assert advice.placement == {"0": 3, "1": 0, "2": 0, "3": 7, "4": 0}
    assert advice.allocation.tolist() == [0, 3, 1]
    assert advice.payments == pytest.approx([0, 2.7, 0.4])
    assert advice.sales["0"].revenue == opa([2, 3], [0.5, 0.9], 3).revenue


@pytest.mark.parametrize("users", [[], {}, pd.DataFrame(), {"station": [], "vms": [], "bid": []}, [(0, 0, 0.5)]])
def test_no_users_buy_nothing(users):
    advice = Controller("VMShare-v0", Planner("VMShare-v0")).advise(users, EVEN)
    assert (advice.source, sum(advice.prices.values()), advice.allocation.sum()) == (None, 0, 0)


@pytest.mark.parametrize("bid", [7.0, 1e60])
def test_a_bid_above_max_bid_is_served(bid):
    advice = Controller("VMShare-v0", Planner("VMShare-v0")).advise([(1, 2, bid)], EVEN)
    assert (advice.prices["1"], advice.allocation.tolist()) == (bid, [2])


def test_puffs_split_follows_the_seed_and_the_step():
    users = [(0, 1, bid) for bid in np.linspace(0.1, 1, 9)]

    def prices(seed):
        controller = Controller("VMSharePUFF-v0", "stay", seed=seed)
        advices = [controller.advise(users, [6, 1, 1, 1, 1]) for _ in range(8)]
        assert [one.prices["0"] for one in advices] == pytest.approx([one.sales["0"].price for one in advices])
        return [one.prices["0"] for one in advices]

    assert prices(0) == prices(0) != prices(1)
    assert len(set(prices(0))) > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"users": [("nowhere", 1, 0.5)]}, "unknown station 'nowhere'"),
        ({"users": [(0, 1, np.nan)]}, r"bid\[0\] must be .* not nan"),
        ({"users": [{"station": 0, "vms": 1, "bid": 1}, {"station": 0, "vms": 1}]}, "row 1 has no bid"),
        ({"users": [(0, 1, 0.5, 2, 3)]}, "row 0 is absent"),
        ({"placement": [2, 2, 2, 2, 3]}, "must sum to 10"),
        ({"placement": {"nowhere": 10}}, "unknown station in placement 'nowhere'"),
        ({"placement": [10, 0, 0, 0, 0]}, "the last advice left"),
        ({"step": 0}, "1 comes next"),
        ({"users": [{"station": 0, "vms": 1, "bid": 1}, (0, 1, 1)]}, "every user as an object"),
        ({"users": ["011"]}, "every user as an object"),
        ({"state": {"step": 0}}, "state must be that of an earlier advice"),
        ({"step": None, "time": "14:35"}, "time needs a demand from"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(change, message):
    scenario = Scenario(migration_time=2, move_budget=3, lookahead=0)
    spies = Spy(scenario), Spy(scenario)
    for spy in spies:
        controller = Controller(scenario, spy)
        request = {"users": USERS, "placement": controller.advise(USERS, EVEN, 0).placement, "step": 1}
        if spy is spies[0]:
            with pytest.raises(ValueError, match=message):
                controller.advise(**request | change)
        controller.advise(**request)
    np.testing.assert_equal(spies[0].seen, spies[1].seen)


def steps_at(demand, *times, **settings):
    controller = Controller("VMShare-v0", "stay", demand=demand, **settings)
    return [controller.advise([], controller.scenario.usual_start, time=time).step for time in times]


def test_a_clock_time_is_a_step_of_the_traces_day():
    days = trace(hours=72)
    times = "9:04", datetime.time(23, 55), pd.Timestamp("2030-01-01 00:05"), "2030-01-01T00:09:59", "2030-01-03 00:10"
    assert steps_at(days, *times) == [108, 287, 289, 289, 3 * 288 + 2]
    assert steps_at(days, "01:00", "01:01", "01:05", moves_per_auction=2) == [24, 25, 26]
    assert steps_at(trace("2024-03-01 06:00"), "06:10") == [2]
    with warnings.catch_warnings(action="ignore"):
        rome = trace(pd.Timestamp("2024-02-29 23:00Z"), 72, timezone="Europe/Rome")
    assert steps_at(rome, "2024-07-01T10:00Z") == [144]


@pytest.mark.parametrize(
    ("time", "message"),
    [("05:00", "outside the 180 minutes"), ("2024-03-01", "clock time"), ("01:00Z", "zone"), (None, "step or time")],
)
def test_a_time_that_the_trace_cannot_place_is_refused(time, message):
    with pytest.raises(ValueError, match=message):
        steps_at(trace(), time)


def test_sessions_count_their_own_minutes():
    starts = pd.date_range("2024-03-01", periods=96, freq="h")
    stays = {"user": range(96), "station": ["a", "b"] * 48, "start": starts, "end": starts + pd.Timedelta("1h")}
    assert steps_at(read_sessions(pd.DataFrame(stays), minutes=15), "14:35") == [58]


def test_a_trace_that_does_not_know_its_midnight_refuses_a_time():
    rebuilt = Scenario(demand=trace().to_json()).demand
    with pytest.raises(ValueError, match="does not say when its days start: give step"):
        steps_at(rebuilt, "01:00")


def random_users(rng, scenario, count=12):
    stations = rng.choice(scenario.labels, count)
    return {"station": stations, "vms": rng.integers(1, 4, count), "bid": rng.random(count), "name": range(count)}


class Counter:
    """A memory that is no array."""

    def predict(self, observations, state=None):
        count = (state or 0) + 1
        return np.array([count * 7 % 21]), count


AGENTS = {
    "planner": lambda scenario: Planner(scenario, forecast=0.5, smoothing=0.5 * bool(scenario.lookahead)),
    "cmap": lambda scenario: CMAP(scenario, seed=1),
    "generalist": lambda scenario: "generalist",
    "counter": lambda scenario: Counter(),
    "dice": lambda scenario: lambda observation: np.random.randint(21),  # noqa: NPY002
    "stations": lambda scenario: Wrapped(lambda view: int(np.abs(view).sum() * 100) % 11, per_station=True),
}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *((kind, {}) for kind in AGENTS),
        ("planner", {"lookahead": 0}),
        ("counter", {"moves_per_auction": 3, "auction": "puff"}),
    ],
)
@pytest.mark.filterwarnings("ignore:This market is far outside")
def test_a_restarted_controller_answers_as_the_uninterrupted_one(kind, settings):
    scenario = Scenario("VMShareDynamic-v0", horizon=8, move_budget=5, migration_time=2, migration_cost=0, **settings)
    steady = Controller(scenario, AGENTS[kind](scenario))
    rng = np.random.default_rng(0)
    placement, state, moves = scenario.usual_start, None, 0
    for step in 0, 1, 2, 3, 4, 6, 7, 8, 9, 13, 14, 17:
        users = random_users(rng, scenario) | {"station": rng.integers(2, size=12)}
        expected = steady.advise(users, placement, step)
        advice = Controller(scenario, AGENTS[kind](scenario)).advise(users, placement, step, state=state)
        np.testing.assert_equal(vars(advice) | {"sales": None}, vars(expected) | {"sales": None})
        placement, state = advice.placement, json.loads(json.dumps(advice.state, allow_nan=False, sort_keys=True))
        moves += advice.source is not None
    assert moves


def test_a_state_serves_another_agent_but_no_other_rules_and_no_edits():
    scenario = Scenario(move_budget=1, migration_time=3)
    first = Controller(scenario, Counter()).advise([], EVEN, 0)
    request = [(k, 9, 0.1 + 0.2 * k) for k in range(5)], first.placement, 1
    second = Controller(scenario, Planner(scenario, smoothing=0.5)).advise(*request, state=first.state)
    assert (second.source, second.state["budget_left"], second.state["in_transit"]) == (None, 0, [first.destination])
    for other, state in (scenario.replace(migration_time=2), first.state), (scenario, first.state | {"budget_left": 1}):
        with pytest.raises(ValueError, match="state must be that of an earlier advice"):
            Controller(other, Counter()).advise(*request, state=state)


@pytest.mark.parametrize(("rule", "step"), [("move_budget", 1), ("migration_time", 1), ("migration_time", 4)])
def test_a_start_in_mid_episode_must_be_asked_for(rule, step):
    controller = Controller("VMShare-v0", "stay", horizon=4, **{rule: 2})
    with pytest.raises(ValueError, match=f"with {rule}.*state.*fresh_start=True"):
        controller.advise([], EVEN, step)
    controller.reset()
    assert controller.advise([], EVEN, step).step == step
    assert Controller(controller.scenario, "stay", fresh_start=True).advise([], EVEN, step).step == step


@pytest.mark.parametrize("moves", [1, 2])
def test_skipped_steps_pass_as_stays_do(moves):
    scenario = Scenario(horizon=6, move_budget=4, migration_time=4, moves_per_auction=moves, vms=50)
    asked = 0, 1, 3, 4, 7, 8, 9, 13, 26

    def seen_at(steps):
        seen = {}

        def agent(observation):
            seen[step] = observation
            return 1 + step % 20 if step in asked else 0

        controller, placement = Controller(scenario, agent), [10] * 5
        for step in steps:
            placement = controller.advise(USERS, placement, step).placement
        return [seen[step] for step in asked]

    np.testing.assert_equal(seen_at(asked), seen_at(range(27)))


@pytest.mark.parametrize(
    ("day", "zone", "form"),
    [
        *((day, "Europe/Rome", form) for day in ("2024-03-31", "2024-10-27") for form in ("%F %R%z", "%F %R")),
        ("2024-10-27", None, "%F %R"),
        ("2024-10-27", None, "%R"),
    ],
)
def test_a_change_of_the_clocks_lands_no_vm_early_and_renews_no_budget(day, zone, form):
    with warnings.catch_warnings(action="ignore"):
        demand = trace(pd.Timestamp("2024-02-29 23:00Z") if zone else "2024-03-01", 72, timezone=zone)
    scenario = Scenario(demand=demand, vms=90, move_budget=30, migration_time=5, horizon=288)
    controller = Controller(scenario, lambda observation: 1)
    placement = {"mid": 90}
    for n, time in enumerate(pd.date_range(day, periods=48, freq="5min", tz="Europe/Rome")):
        advice = controller.advise([], placement, time=time.strftime(form))
        placement = advice.placement
        assert advice.step == 12 * time.hour + time.minute // 5
        assert (placement["mid"], advice.sales["north"].supply) == (90 - min(n + 1, 30), np.clip(n - 4, 0, 30))


@pytest.mark.parametrize("times", [("00:10", "00:05", "00:15"), ("2024-05-02 00:10", "2024-05-01 23:00", "00:15")])
def test_a_late_request_is_refused_and_is_no_new_day(times):
    controller = Controller("VMShare-v0", "stay", demand=trace(hours=72), vms=6, move_budget=3, fresh_start=True)
    controller.advise([], [2, 2, 2], time=times[0])
    with pytest.raises(ValueError, match="3 comes next"):
        controller.advise([], [2, 2, 2], time=times[1])
    assert controller.advise([], [2, 2, 2], time=times[2]).step == 3


def pay_as_bid(vms, bids, supply):
    allocation = uniform(vms, bids, supply, 0).allocation
    revenue = (bids * allocation).sum()
    return Sale(revenue / max(allocation.sum(), 1), revenue, allocation, bids * allocation)


@pytest.mark.parametrize(
    "settings", [{}, {"auction": "puff"}, {"auction": "uniform", "price": 0.1}, {"auction": pay_as_bid}]
)
def test_no_winner_pays_or_is_quoted_more_than_the_bid(settings):
    controller = Controller("VMShare-v0", "stay", vms=30, **settings)
    rng = np.random.default_rng(0)
    for _ in range(100):
        users = random_users(rng, controller.scenario) | {"bid": rng.choice([0.1, 0.2, 0.3, 0.6], 12)}
        advice = controller.advise(users, [6] * 5)
        prices = np.array([advice.prices[station] for station in users["station"]])
        assert (prices <= users["bid"])[advice.allocation > 0].all()
        assert (advice.payments <= users["bid"] * advice.allocation).all()


def test_an_auction_that_charges_above_the_bid_is_refused_and_spends_nothing():
    def flat_fee(vms, bids, supply):
        return Sale.at(0.5, uniform(vms, bids, supply, 0).allocation)

    scenario = Scenario(auction=flat_fee, move_budget=1)
    controller = Controller(scenario, Greedy(scenario))
    with pytest.raises(ValueError, match=r"charges 1\.5 for 3 VMs bid at 0\.4"):
        controller.advise([(0, 3, 0.4)], EVEN, 0)
    assert controller.advise([(0, 3, 0.6)], EVEN, 0).destination == "0"

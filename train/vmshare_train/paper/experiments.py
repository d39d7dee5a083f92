"""The numbers behind the paper's figures."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vmshare_baselines import MAP, Gibbs, Perturbation, best_placement
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Demand
from vmshare_env.arrays import Array
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.statistics import Estimate, mean, ratio

Rows = list[dict[str, Any]]

BETA = 10
BETAS = (1, 5, 10, 50)
JUMPS, WINDOW = 400, 30
OPTIMUM, COOPERATIVE, ALONE = "Optimum", "MAP + OPA", "Non-coop. + auction"
GAIN = "Gain from cooperation"

_FIRST_SETTING = Scenario("VMShare-v0")
_UNIFORM_PRICE = 0.5
_COUNTED_JUMPS = 20_000
_PUFF_SPLITS = 200


def convergence(seed: int) -> tuple[Rows, Rows]:
    """Algorithm 4 on one market from one start: the running mean by β, and the commonest placements at β = 10."""
    episode = next(Purpose.TEST.episodes(_FIRST_SETTING, seed, 1))
    curves, rng = episode.curves(0), np.random.default_rng(seed)
    optimum, rows = best_placement(curves).revenue, []
    for beta in BETAS:
        revenues = MAP(curves, beta, "station").run(JUMPS, episode.start, rng).revenues
        for jump, revenue in enumerate(revenues):
            running = revenues[max(jump + 1 - WINDOW, 0) : jump + 1].mean()
            rows.append({"beta": beta, "jump": jump, "revenue": revenue, "running_mean": running, "optimum": optimum})
    visits = MAP(curves, BETA, "station").run(_COUNTED_JUMPS, episode.start, rng).placements
    target = Gibbs(curves, BETA)
    commonest = [
        {"placement": str(placement), "share_of_jumps": count / _COUNTED_JUMPS, "target": target.probability(placement)}
        for placement, count in collections.Counter(map(tuple, visits.tolist())).most_common(5)
    ]
    return rows, commonest


def uniform_price(seed: int, markets: int) -> Rows:
    auctions = _with_auctions(_FIRST_SETTING, seed, markets)
    prices = np.linspace(0, 1, 21).round(2).tolist()
    return [
        row
        for price in prices
        for row in _rows("price", price, auctions | _with_price(_FIRST_SETTING, price, seed, markets))
    ]


def willingness_to_pay(seed: int, markets: int) -> Rows:
    ranges = (0, 0.4), (0.2, 0.6), (0.4, 0.8), (0.6, 1)
    return [
        row for bids in ranges for row in _larger_setting("bids", "[{}, {}]".format(*bids), 21, bids, seed, markets)
    ]


def demand_over_supply(seed: int, markets: int) -> Rows:
    return [row for vms in (7, 14, 21, 29, 38) for row in _larger_setting("demand", vms, vms, (0, 1), seed, markets)]


def perturbation(seed: int, markets: int) -> Rows:
    """Both bounds beside the truth, by β: for small made-up errors, and for those that PUFF makes."""
    rng, betas = np.random.default_rng(seed), np.geomspace(0.01, 100, 13).round(4).tolist()
    under_puff = Purpose.TEST.episodes(_FIRST_SETTING.replace(auction="puff", horizon=_PUFF_SPLITS), seed, markets)
    cases = collections.defaultdict(list)
    for curves, episode in zip(_curves(_FIRST_SETTING, seed, markets), under_puff, strict=True):
        splits = episode.block(0, _PUFF_SPLITS, curves.shape[1])
        rho = rng.dirichlet(np.ones(5), len(MAP(curves, 0).placements))
        for beta in betas:
            cases["ψ = 0.05", beta].append(Perturbation(curves, beta, 0.05, rho))
            cases["PUFF", beta].append(Perturbation.measured(curves, splits, beta))
    measures = ("distance", "distance_bound", "revenue_gap", "revenue_gap_bound", "perturbed_revenue_gap", "psi_max")
    return [
        {"errors": errors, "beta": beta, **{name: np.mean([getattr(one, name) for one in found]) for name in measures}}
        for (errors, beta), found in cases.items()
    ]


def _larger_setting(axis: str, at: Any, requested: int, bids: tuple[float, float], seed: int, markets: int) -> Rows:
    def draw(rng: np.random.Generator) -> dict[str, Array]:
        # The paper does not say how users are spread; here the stations' weights are uniform on the simplex.
        weights = rng.dirichlet(np.ones(5))
        vms = np.diff(np.minimum(rng.integers(1, 4, requested).cumsum(), requested), prepend=0)
        return {"station": rng.choice(5, requested, p=weights), "vms": vms, "bid": rng.uniform(*bids, requested)}

    scenario = Scenario(demand=Demand(draw, 5, 1), vms=20)
    revenues = _with_auctions(scenario, seed, markets) | _with_price(scenario, _UNIFORM_PRICE, seed, markets)
    gain = ratio(revenues[COOPERATIVE] - revenues[ALONE], revenues[ALONE])
    return [*_rows(axis, at, revenues), _row(axis, at, GAIN, gain)]


def _with_auctions(scenario: Scenario, seed: int, markets: int) -> dict[str, Array]:
    opa = list(_curves(scenario, seed, markets))
    return {
        OPTIMUM: np.array([best_placement(curves).revenue for curves in opa]),
        COOPERATIVE: _long_run(opa, BETA),
        "MAP + PUFF": _long_run(list(_curves(scenario.replace(auction="puff"), seed, markets)), BETA),
        ALONE: _long_run(opa, 0),
    }


def _with_price(scenario: Scenario, price: float, seed: int, markets: int) -> dict[str, Array]:
    posted = list(_curves(scenario.replace(auction="uniform", price=price), seed, markets))
    return {"Coop. + uniform": _long_run(posted, BETA), "Non-coop. + uniform": _long_run(posted, 0)}


def _curves(scenario: Scenario, seed: int, markets: int) -> Iterator[Array]:
    return (episode.curves(0) for episode in Purpose.TEST.episodes(scenario, seed, markets))


def _long_run(markets: list[Array], beta: float) -> Array:
    return np.array([Gibbs(curves, beta).mean_revenue for curves in markets])


def _rows(axis: str, at: Any, revenues: Mapping[str, Array]) -> Rows:
    return [_row(axis, at, method, mean(values)) for method, values in revenues.items()]


def _row(axis: str, at: Any, method: str, estimate: Estimate) -> dict[str, Any]:
    return {axis: at, "method": method, **estimate._asdict()}

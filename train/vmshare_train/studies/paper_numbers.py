"""The numbers behind the paper's figures."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vmshare_baselines import MAP, Gibbs, Perturbation, best_placement
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Scenario
from vmshare_env.arrays import Array, Curves, Floats
from vmshare_train.evaluate.statistics import mean, student_ratio

Rows = list[dict[str, Any]]

FIGURES = 5
BETA = 10
BETAS = (1, 5, 10, 50)
JUMPS = 400
WINDOW = 30
LARGER_VMS = 20  # in the paper's larger setting
PERTURBED_MARKETS = 20  # the most behind figure 5
OPTIMUM = "Optimum"
COOPERATIVE = "MAP + OPA"
ALONE = "Non-coop. + auction"
GAIN = "Gain from cooperation"
FIRST_SETTING = Scenario("VMShare-v0")

_UNIFORM_PRICE = 0.5
_COUNTED_JUMPS = 20_000
_PUFF_SPLITS = 200


def run_experiments(seed: int, markets: int) -> Iterator[dict[str, Rows]]:
    """For each figure in turn, the rows of its CSV files, by their stems."""
    yield _convergence(seed)
    yield {"uniform_price": _uniform_price(seed, markets)}
    by_bids = {str(list(bids)): _larger_setting(21, bids) for bids in ((0, 0.4), (0.2, 0.6), (0.4, 0.8), (0.6, 1))}
    yield {"willingness_to_pay": _with_gains("bids", by_bids, seed, markets)}
    by_demand = {requested: _larger_setting(requested, (0, 1)) for requested in (7, 14, 21, 29, 38)}
    yield {"demand_over_supply": _with_gains("demand", by_demand, seed, markets)}
    yield {"perturbation": _perturbation(seed, min(markets, PERTURBED_MARKETS))}


def _convergence(seed: int) -> dict[str, Rows]:
    """Algorithm 4 on one market from one start: the running mean by β, and the commonest placements at β = 10."""
    episode = next(Purpose.TEST.episodes(FIRST_SETTING, seed, 1))
    curves = episode.curves(0)
    rng = np.random.default_rng(seed)
    optimum = best_placement(curves).revenue
    rows: Rows = []
    for beta in BETAS:
        revenues = MAP(curves, beta, "station").run(JUMPS, episode.start, rng).revenues
        for jump, revenue in enumerate(revenues):
            running = revenues[: jump + 1][-WINDOW:].mean()
            rows.append({"beta": beta, "jump": jump, "revenue": revenue, "running_mean": running, "optimum": optimum})
    visits = MAP(curves, BETA, "station").run(_COUNTED_JUMPS, episode.start, rng).placements
    counts = collections.Counter(map(tuple, visits.tolist()))
    target = Gibbs(curves, BETA)
    commonest = [
        {"placement": str(placement), "share_of_jumps": count / _COUNTED_JUMPS, "target": target.probability(placement)}
        for placement, count in counts.most_common(5)
    ]
    return {"convergence": rows, "commonest_placements": commonest}


def _uniform_price(seed: int, markets: int) -> Rows:
    """Mean revenue of each method against the uniform price (figure 2)."""
    auctions = _with_auctions(FIRST_SETTING, seed, markets)
    rows: Rows = []
    for price in np.linspace(0, 1, 21).round(2).tolist():
        rows += _rows("price", price, auctions | _with_price(FIRST_SETTING, price, seed, markets))
    return rows


def _perturbation(seed: int, markets: int) -> Rows:
    """The perturbation bounds and the true values, by β: for small synthetic errors, and for PUFF's (figure 5)."""
    rng = np.random.default_rng(seed)
    betas = np.geomspace(0.01, 100, 13).round(4).tolist()
    puff = FIRST_SETTING.replace(auction="puff", horizon=_PUFF_SPLITS)
    under_puff = Purpose.TEST.episodes(puff, seed, markets)
    cases = collections.defaultdict(list)
    for curves, episode in zip(_curves(FIRST_SETTING, seed, markets), under_puff, strict=True):
        splits = episode.block(0, _PUFF_SPLITS, curves.shape[1])
        states = len(MAP(curves, 0).placements)
        rho = rng.dirichlet(np.ones(5), states)
        for beta in betas:
            cases["ψ = 0.05", beta].append(Perturbation(curves, beta, 0.05, rho))
            cases["PUFF", beta].append(Perturbation.measured(curves, splits, beta))
    measures = ("distance", "distance_bound", "revenue_gap", "revenue_gap_bound", "perturbed_revenue_gap", "psi_max")
    rows: Rows = []
    for (errors, beta), found in cases.items():
        means = {name: np.mean([getattr(one, name) for one in found]) for name in measures}
        rows.append({"errors": errors, "beta": beta, **means})
    return rows


def _larger_setting(requested: int, bids: tuple[float, float]) -> Scenario:
    """`LARGER_VMS` VMs at five stations, whose users ask for `requested` VMs in all."""

    def draw(rng: np.random.Generator) -> dict[str, Array]:
        # The paper does not say how users are spread; here the stations' weights are uniform on the simplex.
        weights = rng.dirichlet(np.ones(5))
        # Users ask for 1 to 3 VMs each until the total is reached, and the rest for none.
        running_total = np.minimum(rng.integers(1, 4, requested).cumsum(), requested)
        stations = rng.choice(5, requested, p=weights)
        return {"station": stations, "vms": np.diff(running_total, prepend=0), "bid": rng.uniform(*bids, requested)}

    return Scenario(demand=Demand(draw, 5, 1), vms=LARGER_VMS)


def _with_gains(axis: str, scenarios: Mapping[Any, Scenario], seed: int, markets: int) -> Rows:
    """Mean revenue of each method, and the gain from cooperation, by the scenarios' keys (figures 3 and 4)."""
    rows: Rows = []
    for at, scenario in scenarios.items():
        revenues = _with_auctions(scenario, seed, markets) | _with_price(scenario, _UNIFORM_PRICE, seed, markets)
        gain = student_ratio(revenues[COOPERATIVE] - revenues[ALONE], revenues[ALONE])
        rows += [*_rows(axis, at, revenues), {axis: at, "method": GAIN, **gain.interval()}]
    return rows


def _with_auctions(scenario: Scenario, seed: int, markets: int) -> dict[str, Floats]:
    """Each market's revenue under the methods that run auctions, by method."""
    opa = _curves(scenario, seed, markets)
    puff = _curves(scenario.replace(auction="puff"), seed, markets)
    return {
        OPTIMUM: np.array([best_placement(curves).revenue for curves in opa]),
        COOPERATIVE: _long_run(opa, BETA),
        "MAP + PUFF": _long_run(puff, BETA),
        ALONE: _long_run(opa, 0),
    }


def _with_price(scenario: Scenario, price: float, seed: int, markets: int) -> dict[str, Floats]:
    """Each market's revenue at a uniform price, with and without cooperation."""
    posted = _curves(scenario.replace(auction="uniform", price=price), seed, markets)
    return {"Coop. + uniform": _long_run(posted, BETA), "Non-coop. + uniform": _long_run(posted, 0)}


def _curves(scenario: Scenario, seed: int, markets: int) -> list[Curves]:
    return [episode.curves(0) for episode in Purpose.TEST.episodes(scenario, seed, markets)]


def _long_run(markets: list[Curves], beta: float) -> Floats:
    """MAP's exact long-run revenue in each market. At β = 0 all placements are equally likely."""
    return np.array([Gibbs(curves, beta).mean_revenue for curves in markets])


def _rows(axis: str, at: Any, revenues: Mapping[str, Floats]) -> Rows:
    return [{axis: at, "method": method, **mean(values).interval()} for method, values in revenues.items()]

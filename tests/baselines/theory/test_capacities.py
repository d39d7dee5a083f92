"""The best placement, π* and the chain where stations differ in size, against enumeration."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from vmshare_baselines import MAP, Gibbs, best_placement
from vmshare_baselines.optimum import placement as placement_module

pytestmark = pytest.mark.filterwarnings("error")

CAPACITIES = [2, [1, 4, 2, 3], [0, 9, 2, 1], [3, 0, 0, 4], [math.inf, 1, 1, 1]]


def curves_of(seed, vms=6):
    """Of any shape, up to a flat tail."""
    rng = np.random.default_rng(seed)
    flat_from = rng.integers(0, vms + 2, (4, 1))
    return np.take_along_axis(rng.normal(size=(4, vms + 1)), np.minimum(range(vms + 1), flat_from), 1)


def enumerated(curves, capacity):
    vms = curves.shape[1] - 1
    holdings = [range(int(most) + 1) for most in np.minimum(capacity, [vms] * 4)]
    placements = np.array([held for held in itertools.product(*holdings) if sum(held) == vms])
    return placements, curves[range(4), placements].sum(1)


def counts_of(visited, placements, weights=None):
    index = {tuple(held): s for s, held in enumerate(placements)}
    return np.bincount([index[tuple(held)] for held in visited], weights, len(placements))


@pytest.mark.parametrize("prunes", [False, True])
def test_the_best_placement_is_the_best_legal_one(prunes, monkeypatch):
    if prunes:
        monkeypatch.setattr(placement_module, "_LONG_CURVE", 0)
        monkeypatch.setattr(placement_module, "_SUMS_PER_CALL", 1)
    for seed in range(150):
        capacity = np.random.default_rng(seed).multinomial(9 + seed % 12, [0.1, 0.4, 0.2, 0.3])
        placements, revenues = enumerated(curves_of(seed, 9), capacity)
        best = best_placement(curves_of(seed, 9), capacity)
        assert revenues[placements.tolist().index(best.placement.tolist())] == pytest.approx(revenues.max())
        assert best.revenue == pytest.approx(revenues.max())


def test_a_capacity_far_beyond_the_demand_keeps_a_huge_pool_within_reach():
    curves = np.minimum(np.arange(10**6 + 1.0), [[3], [5], [7], [9]])
    best = best_placement(curves, [400_000, 4, 400_000, 400_000])
    assert (best.revenue, best.placement.sum()) == (3 + 4 + 7 + 9, 10**6)
    assert best.placement.max() <= 400_000


@pytest.mark.parametrize("capacity", [*CAPACITIES, [1, 2, 3, 0]])
@pytest.mark.parametrize("beta", [0, 2, 1e6])
def test_gibbs_equals_enumeration(capacity, beta):
    placements, revenues = enumerated(curves_of(1), capacity)
    law = softmax(beta * revenues)
    gibbs = Gibbs(curves_of(1), beta, capacity)
    assert gibbs.log_partition == pytest.approx(logsumexp(beta * revenues))
    assert gibbs.gap == pytest.approx(math.log(len(placements)) / beta if beta else math.inf)
    assert gibbs.mean_revenue == pytest.approx(law @ revenues)
    assert gibbs.marginals == pytest.approx(np.array([np.bincount(held, law, 7) for held in placements.T]), abs=1e-8)
    likeliest = dict(gibbs.most_likely(1000))
    assert sorted(likeliest) == list(map(tuple, placements))
    assert [likeliest[tuple(held)] for held in placements] == pytest.approx(law, abs=1e-8)
    assert gibbs.probability([0, 0, 0, 6]) == 0


def test_samples_follow_the_law():
    placements, revenues = enumerated(curves_of(1), CAPACITIES[1])
    drawn = Gibbs(curves_of(1), 0.5, CAPACITIES[1]).sample(10_000, rng=0)
    assert stats.chisquare(counts_of(drawn, placements), 10_000 * softmax(0.5 * revenues)).pvalue > 1e-3


@pytest.mark.parametrize("capacity", CAPACITIES)
@pytest.mark.parametrize("beta", [0, 3, 1e6])
def test_detailed_balance(capacity, beta, assert_detailed_balance):
    chain = MAP(curves_of(2), beta, capacity=capacity)
    assert_detailed_balance(chain, beta, *enumerated(curves_of(2), capacity))


@pytest.mark.parametrize("clocks", ["all", "station"])
def test_the_simulated_chain_has_its_exact_law_beside_a_station_that_can_hold_nothing(clocks):
    chain = MAP(curves_of(2), 1, clocks, [0, 9, 2, 1])
    path = chain.run(10_000, rng=0)
    assert counts_of(path.placements, chain.placements, path.time_shares) == pytest.approx(
        chain.stationary(), abs=0.025
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: best_placement(curves_of(0), 1), "capacity adds up to 4"),
        (lambda: Gibbs(curves_of(0), 1, [3, 3]), "capacity must be a number, 4 numbers"),
        (lambda: MAP(curves_of(0), 1, capacity=[1, 2, 3, 0]), "only one placement"),
        (lambda: MAP(curves_of(0), 1, capacity=2).run(5, start=[3, 1, 1, 1]), "capacity of 2"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()

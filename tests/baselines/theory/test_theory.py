"""The Markov approximation against enumeration, and the paper's claims about it."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from vmshare_baselines import CMAP, MAP, Gibbs, Perturbation, best_placement
from vmshare_baselines.theory.chain import log_stationary
from vmshare_env import Demand

AUCTIONS = [{}, {"auction": "puff"}, {"auction": "uniform", "price": 0.4}]
generated = pytest.mark.parametrize("seed", range(9))


def market(seed, users=(2, 0, 3), vms=5):
    env = gym.make("VMShare-v0", demand={"users": users}, vms=vms, **AUCTIONS[seed % 3])
    env.reset(seed=seed)
    return env.unwrapped.revenue_curves()


def enumerate_revenues(curves):
    stations, width = curves.shape
    placements = np.array([p for p in itertools.product(range(width), repeat=stations) if sum(p) == width - 1])
    return placements, curves[range(stations), placements].sum(1)


def total_variation(one, other):
    return np.abs(one - other).sum() / 2


def shares(visited, placements, weights=None):
    index = {tuple(p): s for s, p in enumerate(placements)}
    counts = np.bincount([index[tuple(p)] for p in visited], weights, len(placements))
    return counts / counts.sum()


@generated
@pytest.mark.parametrize("beta", [0, 1, 10, 1000, 1e6])
@pytest.mark.filterwarnings("error")
def test_gibbs_equals_enumeration(seed, beta):
    curves = market(seed, (2, 0, 3, 1), 6)
    placements, revenues = enumerate_revenues(curves)
    law = softmax(beta * revenues)
    gibbs = Gibbs(curves, beta)
    assert gibbs.log_partition == pytest.approx(logsumexp(beta * revenues), rel=1e-12, abs=1e-9)
    assert gibbs.mean_revenue == pytest.approx(law @ revenues, abs=1e-9)
    assert gibbs.marginals == pytest.approx(np.array([np.bincount(held, law) for held in placements.T]), abs=1e-9)
    assert [gibbs.probability(p) for p in placements] == pytest.approx(law, abs=1e-9)
    likeliest = dict(gibbs.most_likely(1000))
    assert sorted(likeliest) == list(map(tuple, placements))
    assert [chance for _, chance in gibbs.most_likely(7)] == pytest.approx(np.sort(law)[::-1][:7], abs=1e-9)


def test_samples_follow_the_law():
    placements, revenues = enumerate_revenues(market(0))
    drawn = Gibbs(market(0), 1).sample(20_000, rng=0)
    assert stats.chisquare(20_000 * shares(drawn, placements), 20_000 * softmax(revenues)).pvalue > 1e-3


@pytest.mark.parametrize("beta", [0, 1e6])
def test_gibbs_at_a_size_that_cannot_be_listed(beta):
    curves = market(0, [3] * 100, 400)
    gibbs = Gibbs(curves, beta)
    assert (gibbs.marginals @ np.arange(401)).sum() == pytest.approx(400)
    assert gibbs.sample(rng=0).sum() == 400
    assert curves[range(100), gibbs.most_likely(3)[0][0]].sum() == pytest.approx(best_placement(curves).revenue)
    if beta:
        assert gibbs.mean_revenue == pytest.approx(best_placement(curves).revenue)
    else:
        assert gibbs.log_partition == pytest.approx(math.log(math.comb(499, 99)))


@generated
@pytest.mark.parametrize("beta", [0.1, 10, 1e4])
def test_proposition_1_and_theorem_1(seed, beta):
    curves = market(seed)
    gibbs = Gibbs(curves, beta)
    _, revenues = enumerate_revenues(curves)
    assert gibbs.gap == pytest.approx(math.log(len(revenues)) / beta)
    assert revenues.max() - 1e-9 <= gibbs.log_sum_exp <= revenues.max() + gibbs.gap + 1e-9
    assert gibbs.mean_revenue >= revenues.max() - gibbs.gap
    laws = [softmax(beta * revenues), *np.random.default_rng(seed).dirichlet(np.ones(len(revenues)), 20)]
    objectives = [law @ revenues + stats.entropy(law) / beta for law in laws]
    assert objectives[0] == pytest.approx(gibbs.log_sum_exp)
    assert objectives[0] > max(objectives[1:])


@generated
@pytest.mark.parametrize("beta", [0, 3, 1e6])
@pytest.mark.filterwarnings("error")
def test_lemma_1_detailed_balance(seed, beta, assert_detailed_balance):
    assert_detailed_balance(MAP(market(seed), beta), beta, *enumerate_revenues(market(seed)))


@pytest.mark.parametrize("seed", range(3))
def test_the_simulated_chain_has_the_target_law_by_time_but_not_by_jump(seed):
    chain = MAP(market(seed), 4)
    placements, revenues = enumerate_revenues(market(seed))
    path = chain.run(40_000, rng=seed)
    target = softmax(4 * revenues)
    assert total_variation(shares(path.placements, placements, path.time_shares), target) < 0.02
    assert total_variation(shares(path.placements, placements), chain.stationary(math.inf)) < 0.02
    assert total_variation(chain.stationary(math.inf), target) > 0.04


def test_algorithm_4_has_its_own_law_by_time():
    chain = MAP(market(0), 3, "station")
    path = chain.run(60_000, start=[5, 0, 0], rng=0)
    assert list(path.placements[0]) == [5, 0, 0]
    assert total_variation(shares(path.placements, chain.placements, path.time_shares), chain.stationary()) < 0.02


@pytest.mark.parametrize("clocks", ["station", "all"])
def test_the_agents_law_tends_to_the_target_as_dt_shrinks(clocks):
    table = [(0, 2, 0.9), (0, 1, 0.3), (2, 3, 0.6)]
    envs = gym.make_vec("VMShare-v0", 400, demand=Demand(lambda rng: table, 3, 1), vms=4, horizon=1000)
    envs.reset(seed=0)
    curves = envs.markets.curves(0)
    chain = MAP(curves, 3, clocks)
    placements, revenues = enumerate_revenues(curves)
    distances = []
    for dt in math.inf, 0.3, 0.02:
        agent = CMAP(envs, 3, dt=dt, clocks=clocks, seed=0)
        observations, _ = envs.reset(seed=0)
        visited = []
        for _ in range(1000):
            observations, *_, info = envs.step(agent.predict(observations)[0])
            visited.append(info["placement"])
        law = shares(np.concatenate(visited[300::7]), placements)
        assert total_variation(law, chain.stationary(dt)) < 0.02
        distances.append(total_variation(law, softmax(3 * revenues)))
    assert distances[0] > distances[1] > distances[2]
    assert total_variation(chain.stationary(1e-7), softmax(3 * revenues)) < 1e-6


@generated
def test_the_expanded_chain_has_the_stated_law(seed):
    rng = np.random.default_rng(seed)
    found = Perturbation(market(seed), 4, psi=rng.random(21), rho=rng.dirichlet(np.ones(5), 21))
    solved = softmax(log_stationary(found.log_rates())).reshape(21, 5)
    assert found.expanded_law == pytest.approx(solved, abs=1e-9)
    assert found.law == pytest.approx(solved.sum(1), abs=1e-9)


@generated
@pytest.mark.parametrize("beta", [0, 0.1, 2, 50, 1e6])
@pytest.mark.filterwarnings("error")
def test_both_perturbation_bounds_hold(seed, beta):
    rng = np.random.default_rng(seed)
    env = gym.make("VMSharePUFF-v0", demand={"users": (2, 0, 3)}, vms=5)
    env.reset(seed=3 * seed)
    splits = [env.step(0) and env.unwrapped.revenue_curves() for _ in range(40)]
    made_up = Perturbation(market(seed), beta, 0.1 * rng.random(21), rng.dirichlet(np.full(3, 0.2), 21))
    for found in made_up, Perturbation.measured(market(3 * seed), splits, beta):
        assert found.distance <= found.distance_bound + 1e-12
        assert found.revenue_gap <= found.revenue_gap_bound + 1e-12
        assert found.perturbed_revenue_gap <= found.revenue_gap_bound + found.psi_max + 1e-12


def test_an_error_that_never_varies_gives_the_law_of_the_wrong_curves():
    found = Perturbation.measured(market(0), [market(1)], beta=3)
    assert found.law == pytest.approx(softmax(3 * enumerate_revenues(market(1))[1]))


def test_the_revenue_bound_fails_if_errors_count_as_revenue():
    found = Perturbation(market(0), beta=0.001, psi=0.5, rho=[1, 0, 0])
    assert found.perturbed_revenue_gap == pytest.approx(0.5)
    assert found.revenue_gap <= found.revenue_gap_bound < 0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Gibbs([1, 2], 1), "shape"),
        (lambda: Gibbs([[0, np.nan]], 1), "finite"),
        (lambda: Gibbs(market(0), -1), "beta"),
        (lambda: Gibbs(market(0), 1).probability([1, 1, 1]), "sum to 5"),
        (lambda: MAP(market(0), 1).run(5, start=[9, 0, 0]), "sum to 5"),
        (lambda: MAP(np.zeros((9, 30)), 1).stationary(), "5,000 placements"),
        (lambda: Perturbation(market(0), 1, 0.1, [0.5, 0.5]), "rho"),
        (lambda: Perturbation(market(0), 1, [0.1, 0.2], [1]), "psi"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()

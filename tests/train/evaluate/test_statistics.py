import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from vmshare_train.evaluate.statistics import (
    Sample,
    difference,
    interquartile_mean,
    mean,
    probability_of_improvement,
    ratio,
)

TRIALS = 300
SPREAD = 0.01  # of the seeds' true scores, of the days, and of the episodes


class World:
    """A few days of unequal revenue, on which agents have known true scores."""

    def __init__(self, rng, days):
        self.rng = rng
        self.groups = np.repeat(np.arange(days), 4)
        self.optimum = rng.uniform(50, 150, days)[self.groups]
        self.day_effect = self.by_day()

    def by_day(self):
        return self.rng.normal(0, SPREAD, self.groups[-1] + 1)[self.groups]

    def play(self, score, seeds):
        by_seed = self.rng.normal(0, SPREAD * (seeds > 1), (seeds, 1))
        by_episode = self.rng.normal(0, SPREAD, (seeds, len(self.groups)))
        scores = score + self.day_effect + self.by_day() / 2 + by_seed + by_episode
        return Sample(scores * self.optimum, self.optimum, self.groups)


def score_case(world, seeds):
    return ratio(*world.play(0.9, seeds)), 0.9


def lead_over_a_baseline(world, seeds):
    return difference(world.play(0.9, seeds).returns, *world.play(0.88, 1)), 0.02


def lead_over_a_learner(world, seeds):
    return difference(world.play(0.9, seeds).returns, *world.play(0.88, 3)), 0.02


def iqm_of_one_scenario(world, seeds):
    return interquartile_mean([world.play(0.9, seeds)]), 0.9


def iqm_of_a_sweep(world, seeds):
    return interquartile_mean([world.play(score, seeds) for score in (0.7, 0.79, 0.81, 0.9)]), 0.8


def iqm_of_unrelated_scenarios(world, seeds):
    return interquartile_mean([World(world.rng, days).play(0.9, seeds) for days in (world.groups[-1] + 1, 7)]), 0.9


def chance_of_winning(world, seeds):
    leads = np.array([0.002, 0.02])
    chance = probability_of_improvement([world.play(0.9 + lead, seeds) for lead in leads], [world.play(0.9, 1)] * 2)
    return chance, ndtr(leads / SPREAD).mean() if seeds > 1 else 1


CASES = [
    score_case,
    lead_over_a_baseline,
    lead_over_a_learner,
    iqm_of_one_scenario,
    iqm_of_a_sweep,
    iqm_of_unrelated_scenarios,
    chance_of_winning,
]


def coverage(case, seeds, days, trials=TRIALS):
    rng = np.random.default_rng(0)
    found = [case(World(rng, days), seeds) for _ in range(trials)]
    return np.mean([estimate.low <= truth <= estimate.high for estimate, truth in found])


@pytest.mark.parametrize(("seeds", "days"), [(1, 4), (2, 4), (3, 40), (5, 6)])
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_the_truth(case, seeds, days):
    assert coverage(case, seeds, days) >= 0.92


@pytest.mark.parametrize("case", [score_case, lead_over_a_baseline, iqm_of_a_sweep])
def test_intervals_are_not_idly_wide(case):
    assert coverage(case, 5, 60) <= 0.99


def test_a_mean_has_students_interval():
    assert mean(np.array([0.2, 0.5, 0.8])) == pytest.approx((0.5, 0.5 - 0.74524, 0.5 + 0.74524), abs=1e-5)


@pytest.mark.parametrize("seeds", [1, 2])
def test_an_interquartile_mean_that_is_the_score_has_its_interval(seeds):
    played = World(np.random.default_rng(0), 5).play(0.9, seeds)
    assert interquartile_mean([played]) == pytest.approx(ratio(*played), abs=1e-12)


def test_no_score_passes_one():
    assert ratio(*sample(0.9, 0.99)).high == 1
    assert interquartile_mean([sample(0.9, 0.99)]).high == 1


def test_three_wins_of_three_are_no_certainty():
    chance = probability_of_improvement([sample(0.6, 0.7, 0.8)], [sample(0.5)])
    assert chance == pytest.approx((1, 0.025 ** (1 / 3), 1))


def test_the_order_of_seeds_does_not_change_a_difference():
    own = sample(0.5, 0.6, 0.7)
    rival = sample(0.49, 0.59, 0.69)
    lead = difference(own.returns, *rival)
    assert lead == pytest.approx(difference(own.returns[::-1], *rival))
    assert lead.verdict == "tie"


def test_the_score_is_a_ratio_of_totals():
    assert ratio(np.array([1.0, 9.0]), np.array([2.0, 18.0])).value == 0.5
    assert ratio(np.array([0.0, 9.0]), np.array([1.0, 9.0])).value == 0.9
    assert ratio(np.zeros(3), np.zeros(3)) == (0, 0, 0)


def test_better_needs_an_interval_clear_of_zero():
    noise = np.tile([-1.0, 1.0], 50)
    ones = np.ones(100)
    assert [ratio(noise + shift, ones).verdict for shift in (0.5, 0.1, -0.5)] == ["better", "tie", "worse"]


def sample(*scores):
    return Sample(np.outer(scores, np.ones(4)), np.ones(4), np.arange(4))


def test_the_interquartile_mean_drops_the_outer_quarters():
    assert interquartile_mean([sample(0, 0.2, 0.4, 0.5), sample(0.6, 0.7, 0.8, 9)]).value == pytest.approx(0.55)
    assert interquartile_mean([sample(0), sample(0.2), sample(0.4, 0.6), sample(9)]).value == pytest.approx(0.35)


def test_the_probability_of_improvement_counts_pairs():
    chance = probability_of_improvement([sample(0.1, 0.6, 0.7, 0.8), sample(0.5)], [sample(0.5), sample(0.5)])
    assert chance.value == (0.75 + 0.5) / 2


def test_the_interquartile_mean_has_the_jackknifes_interval_where_its_middle_is_unstable():
    def trimmed_mean(scores):
        return stats.trim_mean(np.repeat(scores, 4), 0.25)  # four copies, so that a quarter is a whole number

    scores = np.array([0.40, 0.41, 0.45, 0.52, 0.53])
    value = trimmed_mean(scores)
    pseudo_values = [5 * value - 4 * trimmed_mean(np.delete(scores, seed)) for seed in range(5)]
    interval = stats.t.interval(0.95, 4, value, stats.sem(pseudo_values))
    assert interquartile_mean([sample(*scores)]) == pytest.approx((value, *interval))


@pytest.mark.parametrize("rival_seeds", [1, 5])
def test_two_wins_of_three_have_the_exact_binomial_interval(rival_seeds):
    chance = probability_of_improvement([sample(0.2, 0.6, 0.7)], [sample(*[0.5] * rival_seeds)])
    assert chance == pytest.approx((2 / 3, *stats.binomtest(2, 3).proportion_ci(0.95, "exact")))


def test_a_win_must_be_clearer_among_more_scenarios():
    rival = Sample(np.full((1, 100), 0.5), np.ones(100), np.arange(100))
    own = rival._replace(returns=rival.returns + 0.0215 + np.tile([-0.1, 0.1], 50))
    assert 0.05 / 2 < stats.ttest_rel(own.returns[0], rival.returns[0]).pvalue < 0.05
    assert probability_of_improvement([own], [rival]) == (1, 1, 1)
    assert probability_of_improvement([own] * 2, [rival] * 2) == (1, 0, 1)


@pytest.mark.parametrize("episodes", [5, 200])
def test_equal_scores_get_the_exact_binomial_bound(episodes):
    optimum = np.linspace(1, 2, episodes)
    bound = stats.binomtest(0, episodes).proportion_ci(0.95, "exact").high
    assert ratio(optimum, optimum) == pytest.approx((1, 1 - bound, 1))
    assert difference(optimum / 2, optimum / 2, optimum) == pytest.approx((0, -bound, bound))


def test_one_episode_replayed_has_a_known_score():
    assert ratio(np.full(9, 3.0), np.full(9, 4.0)) == (0.75, 0.75, 0.75)


@pytest.mark.parametrize(("days", "replays"), [(10, 1), (50, 1), (200, 1), (8, 25)])
def test_intervals_cover_rare_skewed_shortfalls(days, replays):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(days), replays)
    held = []
    for _ in range(TRIALS):
        optimum = rng.uniform(50, 150, days)
        returns = optimum * (1 - (rng.random(days) < 0.05) * rng.exponential(0.02, days))
        score = ratio(returns[groups], optimum[groups], groups)
        lead = difference(optimum[groups], returns[groups], optimum[groups], groups)
        overall = interquartile_mean([Sample(returns[groups], optimum[groups], groups)])
        held.append([score.low <= 0.999 <= score.high, lead.low <= 0.001 <= lead.high, overall.low <= 0.999])
    assert np.mean(held, axis=0).min() >= 0.9


def test_an_interval_reaches_further_towards_the_longer_tail():
    shortfalls = stats.expon(scale=0.05).ppf(np.linspace(0.005, 0.995, 100))
    value, low, high = ratio(1 - shortfalls, np.ones(100))
    assert value - low > 1.1 * (high - value)


def test_returns_decide_where_the_optimum_is_negative():
    rng = np.random.default_rng(0)
    own = Sample(rng.normal(-20, 1, (1, 200)), np.full(200, -10.0), np.arange(200))
    rival = own._replace(returns=rng.normal(-23, 1, (1, 200)))
    paired = stats.ttest_rel(own.returns[0], rival.returns[0]).confidence_interval()
    assert difference(own.returns, *rival)[1:] == pytest.approx(paired, abs=0.02)
    assert probability_of_improvement([own], [rival]) == (1, 1, 1)

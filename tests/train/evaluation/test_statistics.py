import numpy as np
import pytest

from vmshare_train.evaluation.statistics import Sample, interquartile_mean, probability_of_improvement, ratio


@pytest.mark.parametrize(("seeds", "days", "per_day"), [(1, 60, 1), (5, 60, 1), (1, 6, 8), (5, 6, 8)])
def test_intervals_cover_a_known_mean_about_95_percent_of_the_time(seeds, days, per_day):
    rng = np.random.default_rng(0)
    covered = 0
    groups = np.repeat(np.arange(days), per_day)
    for _ in range(400):
        optimum = rng.uniform(50, 150, len(groups))
        by_seed = rng.normal(0, 0.01 * (seeds > 1), (seeds, 1))
        by_day = rng.normal(0, 0.01, days)[groups]
        by_episode = rng.normal(0, 0.01, (seeds, len(groups)))
        scores = 0.9 + by_seed + by_day + by_episode
        _, low, high = ratio(scores * optimum, optimum, groups)
        covered += low <= 0.9 <= high
    assert 0.92 <= covered / 400 <= 0.99


def test_the_score_is_a_ratio_of_totals():
    assert ratio(np.array([1.0, 9.0]), np.array([2.0, 18.0])) == (0.5, 0.5, 0.5)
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

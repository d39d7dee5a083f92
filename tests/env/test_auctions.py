"""The public auctions against exact fractions and the paper's theorems."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vmshare_env import icat, opa, puff, uniform
from vmshare_env.auctions import puff_with_halves

cents = st.integers(0, 100).map(lambda n: Fraction(n, 100))
users = st.lists(st.tuples(st.integers(1, 3), cents), max_size=7)
supplies = st.integers(0, 12)


def columns(market):
    return np.array([vms for vms, _ in market], int), np.array([float(bid) for _, bid in market])


def earned(market, supply, price):
    return price * min(sum(vms for vms, bid in market if bid >= price), supply)


def optimum(market, supply):
    return max((earned(market, supply, bid) for _, bid in market), default=0)


def halves(size):
    for first in itertools.combinations(range(size), size // 2):
        yield np.array(first, int), np.setdiff1d(np.arange(size), first).astype(int)


def expected_puff(market, supply):
    return np.mean([puff_with_halves(*columns(market), supply, *split).revenue for split in halves(len(market))])


def test_documented_sales():
    sale = opa(vms=[1, 2, 3], bids=[0.9, 0.5, 0.2], supply=4)
    assert (sale.revenue, sale.price, list(sale.allocation), list(sale.payments)) == (1.5, 0.5, [1, 2, 0], [0.5, 1, 0])
    sale = icat(vms=[1, 2, 3], bids=[0.9, 0.5, 0.2], supply=4, target=1.2)
    assert (sale.revenue, sale.price) == pytest.approx((1.2, 0.4))
    assert list(uniform([2, 2, 2], [0.5, 0.4, 0.9], supply=3, price=0.5).allocation) == [2, 0, 1]


@given(users, supplies)
def test_theorem_2_no_price_beats_the_best_bid(market, supply):
    sale = opa(*columns(market), supply)
    best = max(earned(market, supply, Fraction(n, 200)) for n in range(202))
    assert sale.revenue == pytest.approx(float(best), rel=1e-12)
    if best:
        assert sale.price == float(min(bid for _, bid in market if earned(market, supply, bid) == best))


@given(users, supplies, st.sampled_from([0, Fraction(1, 3), Fraction(99, 100), 1, Fraction(1001, 1000)]))
def test_theorem_4_icat_earns_its_target_if_and_only_if_opa_can(market, supply, share):
    target = optimum(market, supply) * share
    revenue = icat(*columns(market), supply, float(target)).revenue
    assert revenue == pytest.approx(float(target) if share <= 1 else 0)


def test_icat_survives_a_price_that_rounds_above_the_bid():
    assert 0.1 * 3 / 3 > 0.1
    assert icat([3], [0.1], 3, target=0.1 * 3).revenue == pytest.approx(0.3)


@given(users, supplies)
def test_lemma_2_puff_earns_the_smaller_optimum_or_both_on_a_tie(market, supply):
    scarce = sum(vms for vms, _ in market) > supply
    for first, second in halves(len(market)):
        one = optimum([market[i] for i in first], supply // 2 if scarce else supply)
        two = optimum([market[i] for i in second], -(-supply // 2) if scarce else supply)
        revenue = puff_with_halves(*columns(market), supply, first, second).revenue
        assert revenue == pytest.approx(float(one + two if one == two else min(one, two)))


@given(users.filter(len), supplies, cents, st.integers(0, 99))
def test_theorems_3_and_5_no_false_bid_pays(market, supply, target, seed):
    vms, values = columns(market)
    user = seed % len(market)
    for auction in (
        lambda bids: icat(vms, bids, supply, 4 * float(target)),
        lambda bids: puff(vms, bids, supply, seed),
    ):
        utilities = []
        for bid in values[user], *np.linspace(0, 1.5, 7), *values:
            sale = auction(np.where(np.arange(len(vms)) == user, bid, values))
            utilities.append(sale.allocation[user] * values[user] - sale.payments[user])
        assert utilities[0] >= max(0, *utilities) - 1e-9


def test_a_false_bid_does_pay_under_opa():
    assert opa([1], [0.1], 1).payments[0] < opa([1], [0.9], 1).payments[0]


@given(st.lists(cents, min_size=2, max_size=7), st.integers(2, 7))
def test_theorem_6_puff_earns_a_quarter_with_unit_requests(bids, supply):
    ranked = sorted(bids, reverse=True)[:supply]
    selling_two_or_more = max(bid * count for count, bid in enumerate(ranked, 1) if count >= 2)
    assert expected_puff([(1, bid) for bid in bids], supply) >= selling_two_or_more / 4 - 1e-12


def test_theorem_6_fails_outside_its_conditions():
    assert expected_puff([(1, 0.9), (1, 0.8)], supply=1) == 0
    market = [(3, 0.7), (1, 0.5), (3, 0)]
    assert expected_puff(market, 4) / optimum(market, 4) == pytest.approx(0.16, abs=0.005)


def test_a_tie_lets_puff_beat_opa():
    assert (puff([1, 2], [1, 0.5], 3, rng=0).revenue, opa([1, 2], [1, 0.5], 3).revenue) == (2, 1.5)


@given(users, supplies, cents)
def test_every_sale_adds_up(market, supply, price):
    vms, bids = columns(market)
    price = float(price)
    for sale in (
        opa(vms, bids, supply),
        icat(vms, bids, supply, price),
        puff(vms, bids, supply, 0),
        uniform(vms, bids, supply, price),
    ):
        assert sale.allocation.sum() <= supply
        assert (sale.allocation <= vms).all()
        assert (sale.payments <= sale.allocation * bids + 1e-9).all()
        assert sale.revenue == pytest.approx(sale.payments.sum())
        assert sale.revenue == pytest.approx(sale.price * sale.allocation.sum())


@pytest.mark.parametrize(
    ("vms", "bids", "supply", "cause"),
    [
        ([1, 1], [1, -1], 1, r"bids\[1\]"),
        ([1], [np.nan], 1, r"bids\[0\].*nan"),
        ([1.5], [1], 1, r"vms\[0\].*whole"),
        ([1, 2], [1], 1, "one entry per user"),
        ([1], [1], -1, "supply"),
        (["a"], [1], 1, "vms"),
    ],
)
def test_bad_input_is_named(vms, bids, supply, cause):
    with pytest.raises(ValueError, match=cause):
        opa(vms, bids, supply)

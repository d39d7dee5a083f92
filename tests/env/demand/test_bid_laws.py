"""Bids from a distribution, from observed ones and from a file's column."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from vmshare_env import Scenario, read_traffic
from vmshare_env.demand.bid_laws import SIZE
from vmshare_env.demand.generated import UserDistribution, bid_law

TRAFFIC = pd.DataFrame({"north": [1.0, 2.5, 3.0], "south": [3.5, 2.0, 1.0]})


def users_of(scenario):
    env = scenario.make()
    env.reset(seed=0)
    return env.episode().users


def shares(table):
    return np.diff(table.levels, prepend=0)


def with_bids(kind, bids):
    if kind == "trace":
        return Scenario(demand=read_traffic(TRAFFIC, bids=bids, users_per_station=100, stay=1))
    if kind == "fixed":
        return Scenario(demand={"users": [1500, 500], "bids": bids})
    return Scenario(f"VMShare{kind}-v0", demand={"bids": bids, "stay": 1}, horizon=20 if kind == "City" else 150)


@pytest.mark.parametrize("kind", ["fixed", "Dynamic", "City", "trace"])
def test_every_demand_draws_from_a_law_and_survives_json(kind):
    law = stats.lognorm(1, scale=5)
    scenario = with_bids(kind, law)
    users = users_of(scenario)
    assert stats.kstest(users["bid"], law.cdf).pvalue > 0.001
    assert users["bid"].max() <= scenario.max_bid
    assert law.median() < scenario.bid_scale < law.ppf(0.95)
    assert "lognorm(1, scale=5)" in " ".join(scenario.demand.notes)
    stored = json.loads(json.dumps(scenario.json_settings(), allow_nan=False))
    assert np.array_equal(users_of(Scenario(scenario.preset, **stored)), users)
    others = ["station", "vms", "start", "end"]
    assert sorted(users[others].tolist()) == sorted(users_of(with_bids(kind, (0, 1)))[others].tolist())


@pytest.mark.parametrize(
    "law",
    [stats.pareto(1.1), stats.lognorm(3), stats.beta(2, 5), stats.poisson(4), stats.zipf(2.2), stats.randint(0, 10**8)],
    ids=lambda law: law.dist.name,
)
@pytest.mark.filterwarnings("error")
def test_a_table_keeps_the_mean_and_the_shape(law):
    table = bid_law(law)
    assert len(table.bids) <= SIZE
    assert table.bids @ shares(table) == pytest.approx(law.mean(), rel=1e-4)
    assert table.levels == pytest.approx(law.cdf(table.bids), abs=1 / SIZE)
    if hasattr(law, "pmf"):
        assert (law.pmf(table.bids) > 0).all()


def test_listed_values_keep_their_chances_however_rare():
    table = bid_law(stats.rv_discrete(values=([1, 10**6], [1 - 1e-5, 1e-5]))(loc=0.5))
    assert list(table.bids) == [1.5, 10**6 + 0.5]
    assert shares(table) == pytest.approx([1 - 1e-5, 1e-5])


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_scipys_new_kind_of_distribution():
    table = bid_law(stats.exp(stats.Normal()))
    assert table.bids @ shares(table) == pytest.approx(np.exp(0.5))
    table = bid_law(stats.Binomial(n=2, p=0.5))
    assert list(table.bids) == [0, 1, 2]
    assert shares(table) == pytest.approx([0.25, 0.5, 0.25])


@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda bids: pd.DataFrame({"price": bids})])
def test_observed_bids_keep_their_atoms(form):
    drawn = users_of(with_bids("fixed", form([7, 1, 1, 250])))["bid"]
    bids, counts = np.unique(drawn, return_counts=True)
    assert list(bids) == [1, 7, 250]
    assert stats.chisquare(counts, [1000, 500, 500]).pvalue > 0.001


def test_many_observed_bids_keep_their_mean_and_none_is_invented():
    observed = np.concatenate([np.random.default_rng(0).pareto(1.1, 200_000), np.full(50_000, 2.0), [1e9]])
    table = bid_law(observed)
    assert len(table.bids) <= SIZE
    assert np.isin(table.bids, observed).all()
    assert table.bids @ shares(table) == pytest.approx(observed.mean(), rel=1e-5)
    assert shares(table)[table.bids == 2] == pytest.approx([50_000 / len(observed)])


def test_a_pair_is_a_range_and_a_generator_draws_from_either():
    rng = np.random.default_rng(0)
    vms, bids = UserDistribution((2, 3), np.array([1, 4])).draw(rng, 1000)
    assert set(vms) == {2, 3}
    assert stats.kstest(bids, stats.uniform(1, 3).cdf).pvalue > 0.001
    assert set(UserDistribution((1, 1), [1, 4, 4]).draw(rng, 100)[1]) == {1, 4}


@pytest.mark.parametrize(
    ("bids", "note"),
    [
        (stats.norm(1, 1), "15.9% of the bids from norm(1, 1) are negative, and count as 0"),
        (pd.Series([1, None, 3], dtype="Int64"), "left out 1 of the observed bids"),
    ],
)
def test_what_is_mended_is_noted(bids, note):
    scenario = with_bids("fixed", bids)
    assert note in " ".join(scenario.demand.notes)
    assert users_of(scenario)["bid"].min() >= 0


@pytest.mark.parametrize(
    ("bids", "cause"),
    [
        (stats.pareto(0.9), "no finite mean"),
        (stats.zipf(1.3), "no finite mean"),
        ((3, 1), r"pair \(lowest, highest\)"),
        (3, "a SciPy distribution"),
        (np.ones((3, 2)), "a SciPy distribution"),
        ([], "no number"),
        ([1, -2, 3], r"bids\[1\].*-2"),
        ([1, 2, np.inf], r"bids\[2\].*inf"),
        ([0, 0, 0], "never above 0"),
        (stats.lognorm, "needs its parameters"),
        (stats.lognorm(-1), "valid parameters"),
        (stats.norm([1, 2]), "one distribution"),
        (stats.uniform(-2, 1), "never above 0"),
        ({"quantiles": [1, 2], "levels": [0.2, 0.9]}, "last level must be 1"),
    ],
)
def test_bad_bids_are_named(bids, cause):
    with pytest.raises(ValueError, match=cause):
        with_bids("fixed", bids)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("id,Bid (€)\n1,2.5\n2,40\n", ""),
        ("item;day;price\nx;1.2.2024;2,50 €\ny;2.2.2024;40 €\n", ""),
        (",price\n0,2.5\n1,40\n", ""),
        ("2.5\n40\n", ""),
        ("bid,Top offer\n1,2.5\n2,40\n", ":top_offer"),
        ("1,2.5\n2,40\n", ":2"),
    ],
)
def test_a_files_column_is_read_once(content, column, tmp_path):
    path = tmp_path / "offers.csv"
    path.write_text(content, encoding="utf-8")
    scenario = with_bids("fixed", f"{path}{column}" if column else path)
    trace = with_bids("trace", f"{path}{column}")
    path.unlink()
    assert set(users_of(pickle.loads(pickle.dumps(scenario)))["bid"]) == set(users_of(trace)["bid"]) == {2.5, 40}
    assert "of offers.csv" in trace.demand.caveat


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("low,high\n1,2.5\n", "", "columns of numbers are 'low', 'high'.*FILE:COLUMN"),
        ("id,price\n1,2.5\n", ":cost", "no column for 'cost'"),
        ("bid\n1.5\n-2\n", "", "line 3, column 'bid': '-2' is not a bid"),
    ],
)
def test_a_bad_file_is_named(content, column, cause, tmp_path):
    (tmp_path / "offers.csv").write_text(content)
    with pytest.raises(ValueError, match=f"offers.csv.*{cause}"):
        with_bids("fixed", f"{tmp_path / 'offers.csv'}{column}")

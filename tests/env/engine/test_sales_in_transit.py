"""Only VMs that have landed are sold: `last_sales` and the tally, against the reference simulator."""

import numpy as np
import pytest

from tests.env.kernel.test_transit_and_budget import Reference, tiny_market
from vmshare_env import Scenario
from vmshare_env.engine.sales import tally


def test_sales_and_their_tally_use_the_vms_that_have_landed():
    for seed in range(100):
        env = Scenario("VMShareDynamic-v0", **tiny_market(seed)).make()
        scenario = env.scenario
        env.reset(seed=seed)
        reference = Reference(env)
        moves = np.random.default_rng(seed).integers(scenario.stations, size=(scenario.steps, 2))
        totals = np.zeros((scenario.stations, 3))
        supplies = []
        for step, move in enumerate(moves, 1):
            moved = env.step(scenario.actions.encode(move))[4]["moved"]
            auction = reference.auction
            reference.step(*move)
            move *= moved
            sales = env.last_sales()
            if step % scenario.moves_per_auction == 0:
                supplies = [sum(first <= auction for first in vms) for vms in reference.vms]
                assert [sale.revenue for sale in sales] == pytest.approx(reference.last_revenues)
                for total, sale in zip(totals, sales, strict=True):
                    surplus = sale.users["bid"] @ sale.allocation - sale.payments.sum()
                    total += sale.users["vms"].sum(), sale.allocation.sum(), surplus
            assert [sale.supply for sale in sales] == supplies
        assert np.array(tally(env.episode(), moves).tolist()) == pytest.approx(np.pad(totals, [(0, 0), (0, 1)]))

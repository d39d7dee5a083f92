"""What a frame shows: the auction that has just run."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import (
    Floats,
    Ints,
)
from vmshare_env.auctions import vms_sold
from vmshare_env.engine.markets import Markets


class StationScene(NamedTuple):
    label: str
    held: int
    rented: int
    price: float
    bids: Floats  # highest first
    requests: Ints

    @property
    def winners(self) -> int:
        """How many of the top bids reach the price, allowing for its rounding."""
        return int((self.bids >= self.price * (1 - 1e-9)).sum()) if self.rented else 0


class Scene(NamedTuple):
    stations: list[StationScene]
    move: tuple[int, int] | None
    max_bid: float
    headline: str


def scene_of(markets: Markets, n: int) -> Scene:
    """Before the first step it shows the first bids, with nothing sold."""
    scenario = markets.scenario
    state = markets.state
    played = int(state.steps[n])
    revenue = state.money["total_revenue"][n]
    net = revenue - state.money["total_cost"][n]
    headline = f"step {played}/{scenario.horizon}   revenue {money(revenue)}   net {money(net)}"
    source, destination = markets.last_moves[n].tolist()
    move = (source, destination) if state.moved[n] else None
    return Scene(_stations(markets, n, max(played - 1, 0)), move, scenario.max_bid, headline)


def money(amount: float) -> str:
    if 100 <= abs(amount) < 1e9:
        return f"{amount:,.0f}"
    return f"{amount:#.3g}" if abs(amount) >= 1 else f"{amount:.2g}"


def _stations(markets: Markets, n: int, step: int) -> list[StationScene]:
    episode = markets.episode(n)
    held = markets.state.placement[n]
    prices = markets.state.prices[n]
    curves = episode.block(step, step + 1, held.max() + 1)[0]
    rented = vms_sold(curves[np.arange(len(held)), held], prices)
    users = episode.users[(episode.users["start"] <= step) & (step < episode.users["end"])]
    users = users[np.argsort(-users["bid"], kind="stable")]
    stations = []
    for k, label in enumerate(markets.scenario.labels):
        own = users[users["station"] == k]
        one_line = "".join(letter if letter.isprintable() else " " for letter in label)
        stations.append(StationScene(one_line, int(held[k]), int(rented[k]), float(prices[k]), own["bid"], own["vms"]))
    return stations

"""What a frame shows: the auction that has just run."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.engine.markets import Markets


class StationScene(NamedTuple):
    label: str
    held: int
    rented: int
    price: float
    bids: Array  # highest first
    requests: Array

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
    episode, state, scenario = markets.episode(n), markets.state, markets.scenario
    played, held = int(state.steps[n]), state.placement[n]
    step = max(played - 1, 0)
    curves = episode.block(step, step + 1, held.max() + 1)[0]
    users = episode.users[(episode.users["start"] <= step) & (step < episode.users["end"])]
    users = users[np.argsort(-users["bid"], kind="stable")]
    stations = []
    for k, (label, price) in enumerate(zip(scenario.labels, state.prices[n].tolist(), strict=True)):
        own, rented = users[users["station"] == k], round(curves[k, held[k]] / price) if price else 0
        one_line = "".join(letter if letter.isprintable() else " " for letter in label)
        stations.append(StationScene(one_line, int(held[k]), rented, price, own["bid"], own["vms"]))
    revenue, costs = state.totals[n]
    headline = f"step {played}/{scenario.horizon}   revenue {money(revenue)}   net {money(revenue - costs)}"
    source, destination = markets.last_moves[n].tolist()
    return Scene(stations, (source, destination) if state.moved[n] else None, scenario.max_bid, headline)


def money(amount: float) -> str:
    return f"{amount:,.0f}" if 100 <= abs(amount) < 1e9 else f"{amount:#.3g}" if abs(amount) >= 1 else f"{amount:.2g}"

"""How the generalist is trained. This needs no torch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The defaults are those of the generalist that ships.

    Attributes:
        seed: of the first weights and of the training episodes. The markets are the same for every seed.
        markets: how many markets of the family it trains on, from its seed 0 up.
        updates: the optimizer's steps.
        markets_per_update: the markets that each take one step for an update.
        stations_per_step: a market is played in as many copies as have about this many stations in all.
        hidden: the units of a layer.
        learning_rate: that of both optimizers. It later falls linearly to 0.
        weight_decay: likewise.
        most_gradient: the norm at which an update's gradient is clipped.
    """

    seed: int = 0
    markets: int = 800
    updates: int = 30_000
    markets_per_update: int = 4
    stations_per_step: int = 512
    hidden: int = 96
    learning_rate: float = 0.001
    weight_decay: float = 0.01
    most_gradient: float = 2.0

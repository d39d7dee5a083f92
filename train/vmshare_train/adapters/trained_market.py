"""Compare the market that a model was trained on, as its spaces note it, with the one that it is to play."""

import copy

import numpy as np

from vmshare_env import Scenario
from vmshare_env.arrays import Floats
from vmshare_env.model.columns import is_money
from vmshare_env.model.space_note import Note, note_for


def check_layout(trained: Note, scenario: Scenario) -> None:
    """Refuse a model whose observations or actions meant something else in training."""
    tested = note_for(scenario)
    for name in "stations", "columns", "actions":
        if trained[name] != tested[name]:
            raise ValueError(f"it was trained with {name}={trained[name]!r}, not {tested[name]!r}")


def check_held_out(trained: Note, scenario: Scenario) -> None:
    """Refuse to score a model on held-out days that it trained on. A day that the file repeats is still held out."""
    demand = scenario.demand
    if scenario.split == "train" or not demand.held_out_days:
        return
    if seen := set(trained["days"]).intersection(note_for(scenario)["days"]):
        digests = demand.day_digests()
        if seen := seen.difference(digests[day] for day in demand.days_of("train")):
            raise ValueError(
                f"it trained on {len(seen):,} of the days or episodes that this file holds out: "
                'train it again on this file with split="train", or test it on one whose last days are new to it'
            )


def unit_of_money(trained: Note, scenario: Scenario) -> float:
    """The model's own unit on bids that it trained on, as when their file has grown. Another market has its own."""
    demand = scenario.demand
    if trained["max_bid"] == scenario.max_bid or not demand.replays_bids:
        return scenario.max_bid
    return scenario.max_bid if set(trained["days"]).isdisjoint(demand.day_digests()) else trained["max_bid"]


def in_unit(scenario: Scenario, unit: float) -> Scenario:
    """The same episodes, with observations that count money in `unit`."""
    if unit == scenario.max_bid:
        return scenario
    demand = copy.copy(scenario.demand)
    demand.max_bid = unit
    vars(demand).pop("bid_scale", None)  # cached
    return scenario.replace(demand=demand)


def conversion(scenario: Scenario, unit: float) -> Floats:
    """The factors that take an observation of `scenario` to `unit`."""
    row = [scenario.max_bid / unit if is_money(name) else 1 for name in scenario.columns]
    return np.array(row * scenario.stations, np.float32)

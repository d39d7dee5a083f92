"""A scenario: an id's settings with the user's on top, validated once."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from vmshare_env.arrays import Array
from vmshare_env.checks import MAX_HORIZON, MAX_LOOKAHEAD, MAX_ROWS, MAX_VMS, choice, known, number, whole
from vmshare_env.demand.base import SPLITS, Demand
from vmshare_env.demand.forms import demand_from_json
from vmshare_env.kernel.state import AUCTIONS, OBSERVATION_BOUND
from vmshare_env.model.actions import ACTION_FORMS
from vmshare_env.model.costs import Costs, coordinates, in_station_order
from vmshare_env.model.presets import DEFAULTS, PRESETS


class Scenario:
    """The rules of an environment, as `env.unwrapped.scenario`. Read it; never change it.

    `stations`, `labels`, `vms`, `horizon`, `max_bid`, `lookahead` and `columns` are public.
    """

    def __init__(self, preset: str = "VMShare-v0", **settings: Any) -> None:
        known("environment id", [preset], PRESETS)
        known("setting", settings, DEFAULTS)
        self.preset, self.settings = preset, settings
        base = DEFAULTS | PRESETS[preset]
        positions = (base | settings)["positions"]
        self.demand = _demand(settings.get("demand"), base["demand"], positions)
        given = {name: value for name, value in settings.items() if value is not None}
        chosen = {**base, **self.demand.default_settings(), **given}

        self.stations, self.labels, self.max_bid = (self.demand.stations, self.demand.labels, self.demand.max_bid)
        self.vms = whole("vms", chosen["vms"], 1, MAX_VMS)
        self.horizon = whole("horizon", chosen["horizon"], 1, MAX_HORIZON)
        self.auction = choice("auction", chosen["auction"], AUCTIONS)
        if (self.auction == "uniform") != (chosen["price"] is not None):
            raise ValueError('price and auction="uniform" go together: give both or neither')
        self.price = number("price", chosen["price"] or 0)
        self.start = choice("start", chosen["start"], ("random", "proportional", "even"))
        self.split = choice("split", chosen["split"], SPLITS)
        self.lookahead = whole("lookahead", chosen["lookahead"], 0, MAX_LOOKAHEAD)
        self.actions = ACTION_FORMS[choice("actions", chosen["actions"], ACTION_FORMS)](self.stations)
        self.positions = None if positions is None else coordinates(positions, self.demand)
        self.costs = Costs.build(in_station_order(chosen["migration_cost"], self.labels), self.positions, self.stations)
        if (rows := self.demand.expected_users(self.horizon)) > MAX_ROWS:
            raise ValueError(
                f"an episode would have about {rows:,.0f} users, over the limit of {MAX_ROWS:,}: "
                "lower horizon or users_per_station"
            )

    @classmethod
    def of(cls, env: Any, **settings: Any) -> "Scenario":
        """The scenario of an id, or of any face of the environment under any wrappers."""
        if isinstance(env, str):
            return cls(env.removeprefix("vmshare_env:"), **settings)
        if hasattr(env, "get_attr"):
            env = env.get_attr("scenario")[0]
        scenario = getattr(getattr(env, "unwrapped", env), "scenario", env)
        if not isinstance(scenario, cls):
            raise ValueError(f"env must be a VMShare environment or its id, not {env!r:.80}")
        return scenario.replace(**settings) if settings else scenario

    def replace(self, **settings: Any) -> "Scenario":
        return Scenario(self.preset, **self.settings | settings)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the observation's columns."""
        margins = [f"{name}_{m + 1}" for name in ("gain", "loss") for m in range(self.lookahead)]
        return ("held", "requested", "revenue", "price", *margins, "clock_sin", "clock_cos")

    def observation_space(self) -> spaces.Box:
        return spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (self.stations * len(self.columns),), np.float32)

    @cached_property
    def usual_start(self) -> Array:
        """The even or proportional placement, by largest remainders."""
        weights = self.demand.usual_requests(self.horizon) if self.start == "proportional" else np.zeros(self.stations)
        weights = weights if weights.any() else np.ones(self.stations)
        shares = np.round(self.vms * weights / weights.sum(), 6)  # so that float noise breaks no tie
        placement = shares.astype(np.int64)
        placement[np.argsort(placement - shares, kind="stable")[: self.vms - placement.sum()]] += 1
        return placement

    def json_settings(self) -> dict[str, Any]:
        """The user's settings as plain data, from which `gym.make` rebuilds this scenario."""
        settings = {name: np.asarray(value).tolist() for name, value in self.settings.items()}
        if "demand" in settings:
            settings["demand"] = self.demand.to_json()
        if np.ndim(settings.get("migration_cost", 0)) == 2:
            settings["migration_cost"] = self.costs.table.tolist()
        if "positions" in settings and self.positions is not None:
            settings["positions"] = self.positions.tolist()
        return settings

    def __str__(self) -> str:
        auction = f"uniform price {self.price:g}" if self.auction == "uniform" else self.auction.upper()
        return (
            f"{self.stations} stations, {self.vms} VMs, {self.horizon} steps, {auction}, "
            f"migration cost {self.costs}, {self.start} start, lookahead {self.lookahead}"
        )


def _demand(given: Any, preset: Mapping[str, Any], positions: Any) -> Demand:
    """A dict that names no other kind changes some settings of the id's own demand."""
    if isinstance(given, Demand):
        return given
    if not isinstance(given, Mapping | None):
        raise ValueError(f"demand must be a Demand (read_bids and read_traffic give one) or a dict: {given!r:.80}")
    form = {**preset, **(given or {})}
    if given and form["kind"] != preset["kind"]:
        form = dict(given)
    return demand_from_json(form, None if positions is None else coordinates(positions))

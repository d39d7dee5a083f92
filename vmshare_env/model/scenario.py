"""A scenario: an id's settings with the user's on top, validated once."""

import pickle
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, lru_cache, wraps
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar, cast

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from vmshare_env.arrays import Floats, Ints, Masks, Placements
from vmshare_env.auctions import AUCTIONS, OWN_TRAITS
from vmshare_env.checks import MAX_HORIZON, MAX_LOOKAHEAD, MAX_ROWS, MAX_VMS, choice, copy_of, known, number, whole
from vmshare_env.demand.base import SPLITS, Demand
from vmshare_env.demand.bid_laws import Quantiles
from vmshare_env.demand.from_json import demand_from_json
from vmshare_env.demand.generated import BidLaw, Bids, bid_law
from vmshare_env.kernel.rules import MATRIX
from vmshare_env.kernel.state import OBSERVATION_BOUND
from vmshare_env.model.actions import ACTION_FORMS
from vmshare_env.model.network import (
    Costs,
    LimitedStarts,
    Network,
    apportion,
    capacities,
    coordinates,
    in_station_order,
)
from vmshare_env.model.own_auction import OwnAuction, digest_of_draws
from vmshare_env.model.presets import (
    DEFAULTS,
    ENTRY_POINT,
    PRESETS,
    RULES_OFF,
    column_names,
    preset_spec,
    registered_spec,
)
from vmshare_env.wrapper_stack import scenarios_in

_STARTS = ("random", "proportional", "even")
_MAX_MIGRATION_TIME = 1000

_load_bids: Callable[[Bids], BidLaw] = bid_law


def set_bid_loader(loader: Callable[[Bids], BidLaw]) -> None:
    """Let `loader` interpret `demand={"bids": ...}`. The package hands in one that also reads files."""
    global _load_bids
    _load_bids = loader


class UnknownSettingError(TypeError, ValueError):
    """An unknown setting. It is also a `TypeError`, for libraries that try a keyword and then retry without it."""


def _require_known_settings(names: Collection[str]) -> None:
    for name in names:
        try:
            known("setting", [name], DEFAULTS)
        except ValueError as error:
            # TorchRL looks for Python's own words.
            raise UnknownSettingError(f"{error} (got an unexpected keyword argument {name!r})") from None


class Scenario:
    """The rules of an environment, as `env.unwrapped.scenario`. Read it; to change it, use `replace`.

    It keeps a copy of its settings, and hands out copies. A demand or an auction of your own is not copied.

    Args:
        preset: one of our ids. `Scenario.of` also takes those that you register.
        settings: any argument of `gym.make` but `render_mode`.

    Attributes:
        stations, labels: how many stations there are, and their names.
        vms: the size of the pool.
        horizon: the auctions of an episode.
        training_horizon: those of a training episode. By default, a longer held-out episode is played to its end.
        moves_per_auction, steps: the steps from one auction to the next, and those of an episode.
        capacity: the most VMs that each station can hold, or None.
        max_bid: the observation's unit of money. A bid on a held-out day may exceed it.
        bid_scale: the size of a high but ordinary bid: `max_bid`, unless bids have a tail.
        lookahead: the gains and losses shown per station.
        columns: the names of the observation's columns.
        migration_time: the auctions that a moved VM misses.
        move_budget: the most moves of an episode, or None.
        lending_cost: the fee for a VM that serves another station at one auction, or None if none may.
        rules: the optional rules that are set: "missing_links", "own_auction", and the settings "capacity",
            "moves_per_auction", "migration_time", "move_budget" and "lending_cost".
    """

    _is_built = False
    _digest: str | None = None

    def __init__(self, preset: str = "VMShare-v0", **settings: Any) -> None:
        known("environment id", [preset], PRESETS)
        _require_known_settings(settings)
        self.preset = preset
        self._settings = settings = copy_of(_with_bid_table(settings))
        base = DEFAULTS | PRESETS[preset]
        positions = (base | settings)["positions"]
        self.demand = _demand(settings.get("demand"), base["demand"], positions)
        given = {name: value for name, value in settings.items() if value is not None}
        chosen = {**base, **self.demand.default_settings(), **given}

        self.stations = self.demand.stations
        self.labels = self.demand.labels
        self.max_bid = self.demand.max_bid
        self.vms = whole("vms", chosen["vms"], 1, MAX_VMS)
        self.split = choice("split", chosen["split"], SPLITS)
        self.horizon = self.training_horizon = whole("horizon", chosen["horizon"], 1, MAX_HORIZON)
        if "horizon" not in given:
            self.horizon = max(self.horizon, self.demand.steps_needed(self.split))
        self.moves_per_auction = whole("moves_per_auction", chosen["moves_per_auction"], 1, MAX_HORIZON)
        self.steps = whole("horizon × moves_per_auction", self.horizon * self.moves_per_auction, 1, MAX_HORIZON)
        self.own_auction = OwnAuction(chosen["auction"]) if callable(chosen["auction"]) else None
        self.auction = "own" if self.own_auction else choice("auction", chosen["auction"], AUCTIONS)
        self.auction_traits = AUCTIONS.get(self.auction, OWN_TRAITS)
        if (self.auction == "uniform") != (chosen["price"] is not None):
            raise ValueError('price and auction="uniform" go together: give both or neither')
        self.price = number("price", chosen["price"] or 0)
        self.start = choice("start", chosen["start"], _STARTS)
        self.lookahead = whole("lookahead", chosen["lookahead"], 0, MAX_LOOKAHEAD)
        capacity = capacities(chosen["capacity"], self.labels, self.vms, self.demand.listed_labels)
        self.migration_time = whole("migration_time", chosen["migration_time"], 0, _MAX_MIGRATION_TIME)
        move_budget = (base | settings)["move_budget"]  # None lifts an id's budget
        self.move_budget = None if move_budget is None else whole("move_budget", move_budget, 0, MAX_HORIZON)
        fee = (base | settings)["lending_cost"]  # and an id's lending
        self.lending_cost = None if fee is None else number("lending_cost", fee)
        if fee is not None and (self.own_auction or not self.lookahead):
            other = "an auction of your own" if self.own_auction else "blind play (lookahead=0)"
            raise ValueError(f"lending_cost does not go with {other}: use lending_cost=None")
        self.actions = ACTION_FORMS[choice("actions", chosen["actions"], ACTION_FORMS)](self.stations)
        self._positions = None if positions is None else coordinates(positions, self.demand)
        migration_cost = in_station_order(chosen["migration_cost"], self.demand)
        costs = Costs.build(migration_cost, self._positions, self.stations)
        self.network = Network(self.stations, costs, capacity)
        is_set = {name: not np.array_equal(getattr(self, name), off) for name, off in RULES_OFF.items()}
        is_set |= {"missing_links": self.network.lacks_links, "own_auction": self.own_auction is not None}
        self.rules = frozenset(rule for rule in is_set if is_set[rule])
        self.columns = column_names(self.lookahead, self.rules)
        if (users := self.demand.expected_users(self.horizon)) > MAX_ROWS:
            raise ValueError(
                f"an episode would have about {users:,.0f} users, over the limit of {MAX_ROWS:,}: "
                "lower horizon or users_per_station"
            )
        self._is_built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_built and name in DEFAULTS:
            raise AttributeError(f"a scenario's {name} is fixed: replace(**settings) gives a changed copy")
        super().__setattr__(name, value)

    @classmethod
    def of(cls, env: Any, **settings: Any) -> "Scenario":
        """Read the settings of an environment. Its wrappers, time limit and a subclass's code are no part of them.

        Args:
            env: a registered id, a `Scenario`, or a single, vector or PettingZoo environment under any wrappers.
            **settings: settings to change.

        Returns:
            Its scenario, with `settings` on top.

        Raises:
            ValueError: if `env` is not a VMShare environment, or a setting is unknown or invalid.
        """
        if isinstance(env, cls) and not settings:
            return env
        if isinstance(env, str):
            return cls._of_id(env, settings)
        scenario, *others = scenarios_in(env)
        if others:
            raise ValueError(f"env plays {1 + len(others)} markets, but one is needed here: give one of its scenarios")
        if not isinstance(scenario, cls):
            raise ValueError(f"env must be a VMShare environment or its id, not {env!r:.80}")
        return scenario.replace(**settings) if settings else scenario

    @classmethod
    def _of_id(cls, env_id: str, settings: dict[str, Any]) -> "Scenario":
        spec = registered_spec(env_id)
        if spec.entry_point == ENTRY_POINT:
            _require_known_settings(settings)
            return cls(**{name: value for name, value in spec.kwargs.items() if name != "render_mode"} | settings)
        # Our settings go on top afterwards, because a user's entry point may refuse them or drop them.
        ours = {name: value for name, value in settings.items() if name in DEFAULTS}
        theirs = {name: value for name, value in settings.items() if name not in DEFAULTS}
        make: Any = gym.make if spec.entry_point else gym.make_vec
        env = make(spec, **theirs).unwrapped
        env.close()
        return cls.of(env, **ours)

    def replace(self, **settings: Any) -> "Scenario":
        """Copy this scenario with some settings changed.

        Args:
            **settings: any argument of `gym.make` but `render_mode`.

        Returns:
            A new `Scenario`.

        Raises:
            ValueError: if a setting is unknown or invalid.
        """
        changed = Scenario(self.preset, **self._settings | settings)
        if self.own_auction and settings and settings.keys() <= {"split", "actions"}:
            vars(changed).update(own_auction=self.own_auction, _digest=self.refresh())  # with what it has worked out
        return changed

    @property
    def settings(self) -> dict[str, Any]:
        """A copy of the settings that were given."""
        return copy_of(self._settings)

    @property
    def positions(self) -> Floats | None:
        """A copy of the stations' coordinates, of shape (K, 2) or (K, 3), or None."""
        return copy_of(self._positions)

    @property
    def costs(self) -> Costs:
        """A copy of the costs of all moves."""
        return copy_of(self.network.costs)

    def cost_matrix(self) -> Floats:
        """The cost of every move, in the bids' unit of money.

        Returns:
            A new array of shape (K, K): `[source, destination]`. It is 0 on the diagonal, and inf without a link.
        """
        return self.network.costs.matrix()

    @property
    def has_user_code(self) -> bool:
        """Whether the demand or the auction is a user's own code, whose results may change between calls."""
        return self.own_auction is not None or self.demand.is_user_code

    def refresh(self) -> str:
        """Try the user's functions on a few fixed draws. If they have changed, drop all that was worked out from them.

        Returns:
            A digest of what they do now, or "" if there are none.
        """
        if not self.has_user_code:
            return ""
        most = self.network.most_held(self.vms)
        digest = digest_of_draws(self.demand, self.own_auction, self.training_horizon, most)
        if digest != self._digest:
            self.forget_sales()
            vars(self).pop("last_bid_scale", None)
            vars(self).pop("_usual_start", None)
        self._digest = digest
        return digest

    @property
    def last_digest(self) -> str:
        """What `refresh` last returned."""
        return self.refresh() if self._digest is None else self._digest

    def forget_sales(self) -> None:
        """Drop the answers that a user's auction has given, so that it is asked again."""
        if self.own_auction:
            self.own_auction.forget()

    @property
    def capacity(self) -> Ints | None:
        """The most VMs that each station can hold, of shape (K,), or None if there is no limit."""
        return copy_of(self.network.capacity)

    def make(self) -> Any:
        """Build an environment of this scenario.

        Returns:
            A new Gymnasium environment, under no wrappers.
        """
        return gym.make(preset_spec(self.preset), disable_env_checker=True, **self.settings).unwrapped

    @property
    def bid_scale(self) -> float:
        """The size of a high but ordinary bid: `max_bid`, unless bids have a tail."""
        self.refresh()
        return self.last_bid_scale

    @cached_property
    def last_bid_scale(self) -> float:
        """`bid_scale` as of the last `refresh`. It calls no user's function, so it may be read at every step."""
        return self.demand.bid_scale

    def observation_space(self) -> spaces.Space[Any]:
        """The space of one observation.

        Returns:
            A float32 `Box` of shape (K × columns,).
        """
        return spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (self.stations * len(self.columns),), np.float32)

    def masks(self, held: Placements, movable: Placements | None = None) -> Masks:
        """The action masks that the environment would give.

        Args:
            held: a batch of placements, of shape (N, K).
            movable: `Observation.movable`, of the same shape. It is needed with `migration_time` or `move_budget`.

        Returns:
            Booleans of shape (N, 1 + K(K − 1)), or (N, 2K) with `actions="pair"`.
        """
        if movable is None and self.rules & {"migration_time", "move_budget"}:
            raise ValueError("with migration_time or move_budget, masks depend on more than held: give movable too")
        return self.actions.masks_for(self.network, held, held if movable is None else movable)

    @property
    def usual_start(self) -> Placements:
        """The start placement, of shape (K,): proportional to demand if `start` says so, and otherwise even."""
        if self.start == "proportional" and self.demand.is_user_code:
            self.refresh()
        return self._usual_start.copy()

    @cached_property
    def _usual_start(self) -> Placements:
        weights: Floats = np.ones(self.stations)
        if self.start == "proportional" and (usual := self.demand.usual_requests(self.training_horizon)).any():
            weights = usual
        return apportion(self.vms, weights, self.network.most_held(self.vms))

    @cached_property
    def limited_starts(self) -> LimitedStarts | None:
        """How random starts are drawn, where capacities rule out some placements."""
        most = self.network.most_held(self.vms)
        return LimitedStarts(self.vms, most) if most.min() < self.vms else None

    def json_settings(self, leave_out: Collection[str] = ()) -> dict[str, Any]:
        """The user's settings as plain data.

        Args:
            leave_out: the names of settings to omit.

        Returns:
            Arguments from which `gym.make(scenario.preset, ...)` rebuilds this scenario.

        Raises:
            ValueError: if the demand or the auction is a Python function.
        """
        settings = {name: np.asarray(value).tolist() for name, value in self._settings.items() if name not in leave_out}
        if "demand" in settings:
            settings["demand"] = self.demand.to_json()
        if "migration_cost" in settings and self.network.costs.kind == MATRIX:
            costs = self.network.costs.table
            settings["migration_cost"] = np.where(np.isinf(costs), "inf", costs.astype(object)).tolist()
        if "capacity" in settings and self.capacity is not None:
            settings["capacity"] = self.capacity.tolist()
        if "auction" in settings and self.own_auction:
            raise ValueError("an auction made from a Python function cannot be stored as JSON; use a built-in")
        if "positions" in settings and self.positions is not None:
            settings["positions"] = self.positions.tolist()
        return settings

    def __getstate__(self) -> dict[str, Any]:
        # Only what the user gave, so that a pickle outlives changes to all that is derived from it.
        settings = self.settings
        if self._positions is not None and hasattr(settings.get("positions"), "iloc"):
            settings["positions"] = dict(zip(self.labels, self._positions.tolist(), strict=True))
        return {"preset": self.preset, "settings": settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = state["settings"]
        if hasattr(settings.get("positions"), "iloc"):  # stored by a release that read them in order
            settings = settings | {"positions": np.array(settings["positions"])}
        Scenario.__init__(self, state["preset"], **settings)

    def __str__(self) -> str:
        length = f"auctions of {self.moves_per_auction} moves" if self.moves_per_auction > 1 else "steps"
        auction = f"uniform price {self.price:g}" if self.auction == "uniform" else self.auction.upper()
        if self.own_auction:
            auction = f"auction {self.own_auction.name}"
        text = f"{self.stations} stations, {self.vms} VMs, {self.horizon} {length}, {auction}"
        text += f", migration cost {self.network.costs}, {self.start} start, lookahead {self.lookahead}"
        if self.capacity is not None:
            sizes = sorted({self.capacity.min(), self.capacity.max()})
            text += f", capacity {' to '.join(map(str, sizes))}"
        if self.network.lacks_links:
            text += ", some links missing"
        if self.migration_time:
            text += f", migration time {self.migration_time}"
        if self.move_budget is not None:
            text += f", move budget {self.move_budget}"
        if self.lending_cost is not None:
            text += f", lending cost {self.lending_cost:g}"
        return text


def _for_another_process(scenario: Scenario) -> tuple[Any, ...]:
    """Send a scenario between processes by cloudpickle, since plain pickle fails on a demand that is a lambda."""
    return pickle.loads, (cloudpickle.dumps(scenario),)


ForkingPickler.register(Scenario, _for_another_process)


def _with_bid_table(settings: dict[str, Any]) -> dict[str, Any]:
    """A law of bids is replaced by its table, so that copies of the scenario do not read a file again."""
    demand = settings.get("demand")
    if not isinstance(demand, Mapping) or "bids" not in demand:
        return settings
    law = _load_bids(demand["bids"])
    return settings | {"demand": {**demand, "bids": law}} if isinstance(law, Quantiles) else settings


def _demand(given: Any, preset: Mapping[str, Any], positions: Any) -> Demand:
    """The `demand` setting as a `Demand`. A dict that names no other kind changes the settings of the id's demand."""
    if isinstance(given, Demand):
        return given
    if not isinstance(given, Mapping | None):
        raise ValueError(f"demand must be a Demand (readers such as read_bids give one) or a dict: {given!r:.80}")
    form = {**preset, **(given or {})}
    if given and form["kind"] != preset["kind"]:
        form = dict(given)
    return demand_from_json(form, None if positions is None else coordinates(positions))


_Function = TypeVar("_Function", bound=Callable[..., Any])


def cached_by_scenario(size: int) -> Callable[[_Function], _Function]:
    """An `lru_cache` for a function whose first argument is a scenario. An entry serves only under its digest."""

    def decorate(function: _Function) -> _Function:
        @lru_cache(size)
        def cached(digest: str, *arguments: Any, **named: Any) -> Any:
            return function(*arguments, **named)

        @wraps(function)
        def look_up(scenario: Scenario, *arguments: Any, **named: Any) -> Any:
            return cached(scenario.last_digest, scenario, *arguments, **named)

        return cast(_Function, look_up)

    return decorate

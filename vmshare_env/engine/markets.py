"""N markets that step together, of one scenario or of several. The environments are thin layers over this."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from vmshare_env.arrays import Array, Bools, Curves, Floats, Ints, Keys, Masks, Moves, Observations, Placements
from vmshare_env.checks import MAX_SEED, fits, known, whole
from vmshare_env.demand.table import COLUMNS
from vmshare_env.engine import calls, extended
from vmshare_env.engine.calls import allocate, part_of
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.replay import Replay
from vmshare_env.kernel.draws import keys_of
from vmshare_env.kernel.lending_step import Loans
from vmshare_env.kernel.rules import net_revenue
from vmshare_env.kernel.state import CURVE, NOBODY, ROW, USER
from vmshare_env.model.scenario import Scenario


def _draw_seeds(generator: np.random.Generator, count: int) -> Keys:
    return generator.integers(0, 2**63, count, np.uint64)


class Markets:
    """`count` markets of one scenario, whose episodes end after `max_steps` steps at the latest.

    Market n plays episodes 0, 1, 2, … of its own seed, whatever its actions and the other markets.
    """

    _ends_at_limit = False
    _replay: Replay | None = None
    _loans: Loans | None = None

    def __init__(self, scenario: Scenario, count: int, max_steps: int | None = None) -> None:
        self.scenario = scenario
        self.count = whole("num_envs", count, 1)
        limit = scenario.steps if max_steps is None else whole("max_episode_steps", max_steps, 1)
        self.last_step = min(limit, scenario.steps)
        self._ends_at_limit = max_steps is not None and limit == self.last_step
        self.state = allocate(scenario, self.count, self.last_step)
        # The plain step supports no optional rule.
        self._extras = extended.extras_for(scenario, self.count, self.last_step) if scenario.rules else None
        self._loans = extended.loans_for(scenario, self.count)
        self.started = False
        self.last_moves: Moves = np.zeros((self.count, 2), np.int64)
        self._served_days = scenario.demand.days_of(scenario.split)
        self._seeds = np.zeros(self.count, np.uint64)
        self._generator: np.random.Generator | None = None
        self._follows_generator = np.zeros(self.count, bool)
        self._episodes = np.zeros(self.count, np.uint64)
        self._days = np.zeros(self.count, np.int64)
        self._sizes = np.zeros(self.count, np.int64)
        self._starts = np.zeros_like(self.state.placement)
        self._plan_steps()

    def reset(
        self,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
        which: Ints | None = None,
    ) -> None:
        """Start the next episode in the markets `which` (all by default), or the first of a new seed."""
        known("reset option", options or {}, ["placement"])
        scenario = self.scenario
        placement = None
        if options:
            placement = scenario.network.checked_placement(options["placement"], scenario.vms, scenario.labels)
        which = np.arange(self.count) if which is None else which
        if not self.started:
            # Not in the constructor, or copies of a new environment would all play the same episodes.
            self._seeds = _draw_seeds(np.random.default_rng(), self.count)
        if seed is not None:
            self._reseed(seed, which)
        if self._generator is not None:
            following = which[self._follows_generator[which]]
            self._seeds[following] = _draw_seeds(self._generator, len(following))
            self._episodes[following] = 0
        seeds = self._seeds[which]
        episodes = self._episodes[which]
        keys = keys_of(seeds, episodes)
        # Consecutive seeds and episodes take the recorded days in turn, so a batch covers them evenly.
        days = self._served_days[(seeds + episodes) % np.uint64(len(self._served_days))]
        if self._replay:
            keys, days, tables, starts = self._replay.episodes()
        else:
            tables = scenario.demand.draw_tables(keys, days, scenario.horizon)
            starts = self._draw_starts(keys, placement)
        sizes = tables.bounds[1:] - tables.bounds[:-1]
        self._make_room(int(sizes.max()))

        self.started = False  # in case Ctrl-C leaves the job half done
        self.state.keys[which] = keys
        self._episodes[which] = episodes + np.uint64(1)
        self._days[which] = days
        self._sizes[which] = sizes
        self._starts[which] = starts
        calls.begin(self.state, which, tables, starts)
        if self._extras:
            extended.begin(scenario, self.state, self._extras, self._loans, which, self._sizes)
        if self._replay:
            self._replay.begin(self.state, self._extras)
        self.started = True

    def load(self, replay: Replay) -> None:
        """From the next reset on, play the changed episodes of `replay`, one in each market, whatever the seed."""
        self._replay = replay
        self._plan_steps()

    def follow(self, generator: np.random.Generator) -> None:
        """Draw the seed of each later episode from `generator`, in each market until it is given a seed."""
        if not isinstance(generator, np.random.Generator):
            raise ValueError(f"np_random must be a numpy.random.Generator, not {generator!r:.80}")
        self._generator = generator
        self._follows_generator[:] = True

    def step(self, moves: Moves) -> int:
        """Play `moves`, which must come from `scenario.actions.decode`. Return how many markets have ended."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        self.last_moves = moves
        if self._is_one_call:
            return calls.step_entry()(self.state, moves)
        self.started = False  # in case Ctrl-C, or an error in a user's auction, leaves the job half done
        if self._extras:
            ended = extended.step(
                self.scenario, self.state, self._extras, self._loans, moves, self._sizes, self._pieces
            )
        else:
            ended = sum(calls.step_entry()(part_of(self.state, piece), moves[piece]) for piece in self._pieces)
        if self._replay:
            self._replay.finish_step(self.state, self._extras, self.last_supplies())
        self.started = True
        return ended

    @property
    def rewards(self) -> Floats:
        """Each market's last reward. This, `revenues` and `costs` are views, which the next step overwrites."""
        return self.state.money["reward"]

    @property
    def revenues(self) -> Floats:
        return self.state.money["revenue"]

    @property
    def costs(self) -> Floats:
        return self.state.money["cost"]

    @property
    def fees(self) -> Floats:
        """What each market paid for the loans of its last step."""
        return self._loans.fees if self._loans else np.zeros(self.count)

    @property
    def total_fees(self) -> Floats:
        return self._loans.total_fees if self._loans else np.zeros(self.count)

    def returns(self) -> Floats:
        """Each market's return so far in its episode."""
        return net_revenue(self.state.money["total_revenue"], self.state.money["total_cost"] + self.total_fees)

    def moves_made(self) -> Ints:
        """The steps since each market's last auction: 0 if its last step ran one. `state.steps` counts auctions."""
        return self._extras.moves_made.copy() if self._extras else np.zeros(self.count, np.int64)

    def counters(self) -> list[Ints]:
        """What the optional rules remember of each market's moves: those since its auction, in transit, and left."""
        if not self._extras:
            return []
        transit, budget = self._extras.transit, self._extras.budget
        arrays = self._extras.moves_made, transit.incoming, transit.destinations, budget.left
        return [array for array in arrays if array.size]

    def in_transit(self, n: int) -> list[tuple[int, int]]:
        """For each VM on its way in market n, its destination and the first auction in which it takes part."""
        if not self._extras or not self._extras.transit.auctions:
            return []
        transit = self._extras.transit
        now = self.state.steps.item(n)
        slots, moves = (transit.destinations[n] != NOBODY).nonzero()
        sent_at = now - (now - slots) % transit.auctions
        stations = transit.destinations[n, slots, moves]
        return list(zip(stations.tolist(), (sent_at + transit.auctions).tolist(), strict=True))

    def last_supplies(self) -> Placements:
        """The VMs that took part in each market's last auction, after loans, if its last step ran one."""
        has_transit = self._extras and self._extras.transit.auctions
        landed = self._extras.transit.supplies if self._extras and has_transit else self.state.placement
        return landed + self._loans.last if self._loans else landed

    def last_loans(self) -> Ints:
        """Each station's net loan at its market's last step, of shape (N, K)."""
        return self._loans.last if self._loans else np.zeros_like(self.state.placement)

    def last_revenues(self, n: int) -> Floats:
        """Each station's revenue at market n's last auction, if its last step ran one. It reads the curves again."""
        supplies = self.last_supplies()[n]
        auctions = self.state.steps.item(n)
        curves = self.episode(n).block(auctions - 1, auctions, supplies.max() + 1)[0]
        return curves[np.arange(len(supplies)), supplies]

    def steps_taken(self) -> Ints:
        """Each market's steps so far in its episode."""
        return self.state.steps * self.scenario.moves_per_auction + self.moves_made()

    def observations(self) -> Observations:
        return self.state.observation.reshape(self.count, -1).copy()

    def masks(self) -> Masks:
        return self.state.mask.astype(bool)

    @property
    def end_is_terminal(self) -> bool:
        """Whether episodes end as `terminated`. Under a budget the agent sees the horizon coming."""
        return self.scenario.move_budget is not None and self.last_step == self.scenario.steps

    @property
    def end_is_truncated(self) -> bool:
        """Whether episodes end as `truncated`. A time limit at a terminal step sets both flags, as `TimeLimit` does."""
        return self._ends_at_limit or not self.end_is_terminal

    def ended(self) -> Bools:
        return self.state.ended.copy()

    def info(self, n: int) -> dict[str, Any]:
        """Market n's `info`, as Gymnasium's `step` returns it."""
        state = self.state
        _, revenue, cost, _, _ = state.money.item(n)
        info = {
            "revenue": revenue,
            "migration_cost": cost,
            "moved": state.moved.item(n),
            "placement": state.placement[n].copy(),
            "prices": state.prices[n].copy(),
            "action_mask": self.scenario.actions.info_mask(state.mask[n].copy()),
        }
        if self._loans:
            info |= {"lending_cost": self._loans.fees.item(n), "borrowed": self._loans.last[n].copy()}
        return info

    def infos(self) -> dict[str, Array]:
        """`info` for all markets, as one array per key."""
        state = self.state
        infos = {
            "revenue": self.revenues.copy(),
            "migration_cost": self.costs.copy(),
            "moved": state.moved.copy(),
            "placement": state.placement.copy(),
            "prices": state.prices.copy(),
            "action_mask": self.scenario.actions.info_masks(state.mask.copy()),
        }
        if self._loans:
            infos |= {"lending_cost": self._loans.fees.copy(), "borrowed": self._loans.last.copy()}
        return infos

    def episode(self, n: int) -> Episode:
        if not self.started:
            raise ResetNeeded("call reset() first: there is no episode yet")
        if self._replay and self.scenario.auction == "puff":
            raise ValueError("an audit under PUFF cannot give a wrapper episode(), revenue_curves() or last_sales()")
        table = np.empty(self._sizes[n], ROW)
        for name in COLUMNS:
            table[name] = self.state.users[name][n, : len(table)]
        return Episode(self.scenario, table, self._starts[n].copy(), int(self.state.keys[n]), int(self._days[n]))

    def curves(self, n: int) -> Curves:
        """The revenue curves of market n's coming auction, of shape (K, V + 1)."""
        return self.episode(n).curves(self.state.steps.item(n))

    def nearby_revenues(self, n: int) -> Floats:
        """Each station's coming revenue with one VM fewer, as it is, and with one more. Needs a lookahead."""
        here = self.state.placement[n] - self.state.stations["low"][n]
        return np.take_along_axis(self.state.windows[n, :, CURVE], here[:, None] + [-1, 0, 1], 1)

    def _reseed(self, seed: int | Sequence[int | None], which: Ints) -> None:
        if isinstance(seed, list | tuple | np.ndarray):
            seeds = [None if one is None else whole("seed", one, 0, MAX_SEED) for one in seed]
            if len(seeds) != self.count:
                raise ValueError(f"seed must list {self.count} seeds, one per environment, not {len(seeds)}")
            which = which[[seeds[n] is not None for n in which]]
            self._seeds[which] = np.array([seeds[n] for n in which], np.uint64)
        else:
            first = whole("seed", seed, 0, MAX_SEED - self.count + 1)
            self._seeds[which] = np.uint64(first) + which.astype(np.uint64)
        self._episodes[which] = 0
        self._follows_generator[which] = False

    def _draw_starts(self, keys: Keys, placement: Placements | None) -> Placements:
        starts = np.zeros((len(keys), self.scenario.stations), np.int64)
        if placement is not None or self.scenario.start != "random":
            starts[:] = self.scenario.usual_start if placement is None else placement
        elif self.scenario.limited_starts:
            starts[:] = self.scenario.limited_starts.draw(keys)
        else:
            calls.draw_starts(keys, self.scenario.vms, starts)
        return starts

    def _plan_steps(self) -> None:
        self._pieces = calls.step_pieces(self.state)
        self._is_one_call = len(self._pieces) == 1 and not self._extras and not self._replay

    def _make_room(self, users: int) -> None:
        """Grow the table of users, if needed, to hold `users` in each market."""
        old = self.state.users
        if users > old.shape[1]:
            room = users + users // 8
            fits("the users", self.count * room * USER.itemsize, "lower num_envs or horizon")
            self.state = self.state._replace(users=np.zeros((self.count, room), USER))
            self.state.users[:, : old.shape[1]] = old
            self._plan_steps()


class MarketMix:
    """`count` copies of M scenarios of one shape. Copy i plays scenario i mod M.

    With more scenarios than copies they take turns: in its episode e, copy i plays (i + e × count) mod M.

    Attributes:
        groups: G batches. Group g holds the copies g, g + G, g + 2G, …
        playing: the index of each copy's scenario.
        takes_turns: whether each reset replaces the copy's group, of which it is then the only member.
    """

    def __init__(self, scenarios: Sequence[Scenario], count: int, max_steps: int | None = None) -> None:
        self.scenarios = scenarios
        self._max_steps = max_steps
        self.count = whole("num_envs", count, 1)
        self.takes_turns = len(scenarios) > self.count
        width = min(len(scenarios), self.count)
        self.groups = [Markets(scenarios[g], len(range(g, self.count, width)), max_steps) for g in range(width)]
        self.playing = np.arange(self.count) % width
        # Where each copy is, among the groups' rows laid end to end.
        self._rows = self.playing.argsort(kind="stable").argsort()
        self._turns = np.zeros(self.count, np.int64)
        self._generators: dict[int, np.random.Generator] = {}

    def locate(self, copy: int) -> tuple[Markets, int]:
        """A copy's group, and its place there."""
        place, group = divmod(copy, len(self.groups))
        return self.groups[group], place

    def join(self, by_group: Iterable[Array]) -> Array:
        """One array from each group, as one with a row for each copy. That of a single group is not copied."""
        parts = list(by_group)
        return parts[0] if len(parts) == 1 else np.concatenate(parts).take(self._rows, axis=0)

    def reset(self, which: Ints, seeds: Sequence[int | None] = (), options: Mapping[str, Any] | None = None) -> None:
        """Start the next episode in the copies `which`, or the first of a new seed. `seeds` has one for every copy."""
        width = len(self.groups)
        places, groups = np.divmod(which, width)
        for g in sorted(set(groups.tolist())):
            if self.takes_turns:
                self._take_turn(g, seeds[g] if seeds else None)
            self.groups[g].reset(seeds[g::width] or None, options, places[groups == g])

    def step(self, moves: Moves) -> None:
        """Play one move in each copy."""
        width = len(self.groups)
        for g, markets in enumerate(self.groups):
            markets.step(np.ascontiguousarray(moves[g::width]))

    def infos(self) -> dict[str, Array]:
        """`info` for all copies, as one array per key."""
        by_group = [markets.infos() for markets in self.groups]
        return {key: self.join(infos[key] for infos in by_group) for key in by_group[0]}

    def _take_turn(self, copy: int, seed: int | None) -> None:
        if seed is not None or copy not in self._generators:
            self._turns[copy] = 0
            self._generators[copy] = np.random.default_rng(seed)
        self.playing[copy] = (copy + self._turns[copy] * self.count) % len(self.scenarios)
        self._turns[copy] += 1
        self.groups[copy] = Markets(self.scenarios[self.playing[copy]], 1, self._max_steps)
        self.groups[copy].follow(self._generators[copy])

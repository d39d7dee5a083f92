"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from vmshare_env.arrays import Curves, Masks, Observations
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import LastSales, StationSale
from vmshare_env.env_mixin import EnvMixin, HiddenMarkets, HorizonSpec
from vmshare_env.fork import Fork
from vmshare_env.model.scenario import Scenario
from vmshare_env.model.space_note import noted
from vmshare_env.viewer import METADATA, Viewer


class VMShareEnv(EnvMixin, gym.Env[Observations, Any]):
    """K base stations share V VMs. Each step the agent may migrate one; then every station runs its auction.

    ## Actions
    `Discrete(1 + K(K − 1))`: 0 stays, and the rest are the pairs (source, destination) in lexicographic order.
    With `actions="pair"` it is `MultiDiscrete([K, K])`, where equal entries stay. A move from an empty station,
    to a full one or over no link stays and costs nothing. So does a move once the `move_budget` is spent.

    With `migration_time=d`, a VM leaves its source at once and misses its destination's next d auctions. It counts
    as held there from the start, but cannot be sent on before it lands.

    With `lending_cost=c`, a landed VM may serve another station's users at an auction, for a fee of c. The loans
    that earn most are made by themselves. Gains and losses are then those of the traded curves.

    ## Observation
    A flat float32 `Box` that reshapes to one row per station. φ(v) is the revenue of the station's coming
    auction with v VMs, and money is divided by the demand's `max_bid`. `Observation` reads it by name.

    | Column                   | At a station that holds v VMs                                  |
    |--------------------------|----------------------------------------------------------------|
    | `held`, `requested`      | v, and the VMs that its users ask for                          |
    | `revenue`, `price`       | φ(v), and that ÷ the VMs sold (0 if none)                      |
    | `gain_m`                 | φ(v + m) − φ(v + m − 1) for m = 1 to `lookahead`; 0 past V     |
    | `loss_m`                 | φ(v − m + 1) − φ(v − m); 0 below 0                             |
    | `room`                   | with a `capacity`: the VMs that it could still take            |
    | `moves_left`             | with `moves_per_auction`: the moves before the next auction    |
    | `incoming`               | with `migration_time`: the VMs in v that have not landed       |
    | `budget_left`            | with `move_budget`: the moves that the episode still allows    |
    | `time_left`              | with `move_budget`: the auctions until the horizon             |
    | `borrowed`               | with `lending_cost`: its net loan, if no VM moves              |
    | `clock_sin`, `clock_cos` | the phase of the demand's period; both 0 if it has none        |

    `revenue` and `price` are those of the VMs that have landed, v − `incoming` + `borrowed`.
    With `lookahead=0`, `requested`, `revenue` and `price` are those of the last auction, and 0 at reset.

    ## Reward
    The revenue Φ* of all auctions under the new placement, without the VMs in transit, less any fees for
    loans and the cost of the move.

    ## Start and end
    The placement follows `start`, or `reset(options={"placement": [...]})`. An episode is truncated after
    `horizon` auctions, which are `moves_per_auction` steps apart. With a `move_budget` the agent sees that end
    coming, so the episode is terminated instead.

    ## Arguments
    `demand`, `vms`, `horizon`, `auction`, `price`, `migration_cost`, `positions`, `start`, `split`,
    `lookahead`, `actions`, `capacity`, `moves_per_auction`, `migration_time`, `move_budget`, `lending_cost` and
    `render_mode`. docs/reference/settings.md describes each.
    """

    metadata = METADATA
    _spec: EnvSpec | None = None

    def __init__(self, preset: str = "VMShare-v0", render_mode: str | None = None, **settings: Any) -> None:
        self.scenario = Scenario(preset, **settings)
        self.observation_space = noted(self.scenario.observation_space(), self.scenario)
        self.action_space = noted(self.scenario.actions.space(), self.scenario)
        self.markets = Markets(self.scenario, 1)
        self._sales = LastSales(self.markets)
        self._viewer = Viewer(self.markets, render_mode)
        self.render_mode = render_mode

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's spec. Its `max_episode_steps` is the length of an episode."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = HorizonSpec.of(spec, self.scenario.steps) if isinstance(spec, EnvSpec) else spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: up to 64 bits. It fixes this episode and the later ones, whatever the actions.
            options: `{"placement": [...]}` gives the VMs that each station starts with.

        Returns:
            The observation, of shape (K × columns,), and an `info` with the keys that `step` gives.
        """
        self._start(seed, options)
        if self.render_mode == "human":
            self._viewer.show()
        return self._markets.state.observation.flatten(), self._markets.info(0)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Make one move, and then run every station's auction if it is due.

        Args:
            action: an element of `action_space`.

        Returns:
            `(observation, reward, terminated, truncated, info)`. The reward is in the bids' unit of money. The
            last step is `terminated` with a `move_budget`, and else `truncated`. `info` holds this step's `revenue`,
            `migration_cost` and `moved`, the `placement` and the `prices` per VM, each of shape (K,), and the next
            `action_mask`. With lending it also holds the fees, `lending_cost`, and the net loans, `borrowed`.

        Raises:
            ValueError: if the action is outside `action_space`.
            gymnasium.error.ResetNeeded: if no episode is running.
        """
        markets = self._markets
        state = markets.state
        if state.ended.item():
            raise ResetNeeded("the episode has ended: call reset() before step()")
        if self.scenario.moves_per_auction > 1:
            self._sales.remember(markets)
        ended = bool(markets.step(self.scenario.actions.decode_one(action)))
        if self.render_mode == "human":
            self._viewer.show()
        terminated = ended and markets.end_is_terminal
        truncated = ended and not terminated
        return state.observation.flatten(), markets.rewards.item(), terminated, truncated, markets.info(0)

    def render(self) -> Any:
        """Draw the market.

        Returns:
            Text for `render_mode="ansi"`, a uint8 array of shape (height, width, 3) for "rgb_array", and else None.
        """
        return self._viewer.frame(0)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._viewer.close()

    def action_masks(self) -> Masks:
        """Which actions are legal, in the form that MaskablePPO reads.

        Returns:
            Booleans: one for each flat action, or with `actions="pair"` the K sources and then the K destinations.
        """
        return self._markets.masks()[0]

    def episode(self) -> Episode:
        """The episode in play. It holds the future, so it is for analysis and not for agents.

        Returns:
            The `Episode`: its users, its start and its revenue curves.
        """
        return self.markets.episode(0)

    def fork(self, n: int, seed: int | None = None) -> Fork:
        """Copy the present, to simulate ahead without seeing the future. This episode is not changed.

        Each copy has the placement, the users, the clock, the VMs in transit and the budget. Its future is drawn anew
        from the demand's law: on a trace from a training day, and under "disrupted" from the base demand.

        Args:
            n: the number of copies.
            seed: fixes their futures.

        Returns:
            A vector environment, under no wrappers. Its `reset()` goes back to the present, with the same futures.

        Raises:
            ValueError: in blind play, or if the demand has no known law, as for sessions, bid tables or a function.
            gymnasium.error.ResetNeeded: if no episode is running.
        """
        return Fork(self.markets, n, seed)

    def last_sales(self) -> list[StationSale]:
        """Who got what at the last auction.

        Returns:
            A `Sale` for each station, which also has its `users` and `supply`. Empty before the first auction.
        """
        sales = self._sales.of(self._markets, 0)
        if isinstance(self.markets, HiddenMarkets):  # who stays is not known yet
            for sale in sales:
                sale.users["end"] = self._markets.state.steps[0]
        return sales

    def revenue_curves(self) -> Curves:
        """The coming auction's revenue curves. They tell more than the observation, so they are for analysis.

        Returns:
            Shape (K, V + 1): `[k, v]` is station k's revenue with v VMs, in the bids' unit of money.
        """
        return (self._markets if self.scenario.lookahead else self.markets).curves(0)

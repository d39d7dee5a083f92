"""What the station network reads: one row per station, in units that carry over between markets."""

import numpy as np

from vmshare_baselines.agents.forecast import Forecast
from vmshare_baselines.agents.margins import holdings, window_levels
from vmshare_env.arrays import Array
from vmshare_env.kernel.jit import compiled
from vmshare_env.kernel.state import HELD, PRICE, REQUESTED, REVENUE
from vmshare_env.model.scenario import Scenario

_FORECAST_SHARES = (0.04, 0.1, 0.25)  # of the demand's period
_PER_FRAME = 7


class Features:
    """The last `history` observations, the planner's forecast at three ranges, and the cost of a near move."""

    def __init__(self, scenario: Scenario, history: int, forecast: bool) -> None:
        self._shape = history, scenario.stations, len(scenario.columns)
        self._even_share = scenario.vms / scenario.stations
        shares = _FORECAST_SHARES if forecast else ()
        self._forecasts = [Forecast(scenario, share * (scenario.demand.period or 1)) for share in shares]
        self._cost = np.log1p(scenario.costs.nearest() / scenario.max_bid)
        self._seen = history * (_PER_FRAME + 2 * scenario.lookahead)
        self.size = self._seen + 2 * len(self._forecasts) + 3

    def __call__(self, observations: Array) -> Array:
        frames = np.ascontiguousarray(observations).reshape(-1, *self._shape)
        rows = frames[:, -1]
        if (rows[..., :REVENUE] != np.abs(np.rint(rows[..., :REVENUE]))).any():
            raise ValueError("StationPolicy scales observations itself: use VecNormalize(norm_obs=False)")
        features = np.empty((*rows.shape[:2], self.size), np.float32)
        _fill_seen(frames, self._even_share, features)
        levels = window_levels(holdings(rows), 1)
        for i, forecast in enumerate(self._forecasts):
            features[..., self._seen + 2 * i : self._seen + 2 * i + 2] = 4 * forecast.at(rows, levels) - 1
        features[..., -3:-1] = 0.5 * rows[..., -2:]
        features[..., -1] = self._cost - 1
        return features


@compiled
def _fill_seen(frames: Array, even_share: float, features: Array) -> None:
    markets, history, stations, columns = frames.shape
    per_frame = _PER_FRAME + columns - PRICE - 3
    for n in range(markets):
        for age in range(history):
            for k in range(stations):
                row, out = frames[n, age, k], features[n, k, age * per_frame :]
                held, requested, revenue, price = row[HELD], row[REQUESTED], row[REVENUE], row[PRICE]
                idle = held - (revenue / price if price > 0 else 0)
                out[0], out[1] = np.sqrt(4 * held / even_share) - 2, np.sqrt(4 * requested / even_share) - 2
                out[2], out[3] = np.sqrt(4 * revenue / even_share) - 1, 2 * price - 1
                out[4], out[5], out[6] = (min(held, 2) - 1, min(max(requested - held, -4), 4) / 2, min(idle, 3) / 2)
                for column in range(PRICE + 1, columns - 2):
                    out[_PER_FRAME + column - PRICE - 1] = 3 * row[column] - 0.5

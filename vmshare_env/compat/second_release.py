"""Where the classes and functions that pickles of the second release name are today."""

from vmshare_env.demand.base import Demand
from vmshare_env.wrappers.shaping import Shaping


def _in(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names}


# For each module that has moved, what a pickle may ask of it. A user's function or class is pickled with the public
# names that it uses.
MODULES: dict[str, dict[str, str]] = {
    "vmshare_env.demand.quantiles": _in("vmshare_env.demand.bids.quantiles", "Quantiles"),
    "vmshare_env.demand.tastes": {"Tastes": "vmshare_env.demand.user_distribution:UserDistribution"},
    "vmshare_env.engine.horizon_spec": _in("vmshare_env.horizon_spec", "HorizonSpec"),
    "vmshare_env.files": {},
    "vmshare_env.files.bids": _in("vmshare_env", "read_bids"),
    "vmshare_env.files.positions": _in("vmshare_env", "read_positions"),
    "vmshare_env.files.sessions": {},
    "vmshare_env.files.sessions.reader": _in("vmshare_env", "read_sessions"),
    "vmshare_env.files.traffic": _in("vmshare_env", "read_traffic"),
    "vmshare_env.kernel.draw": _in("vmshare_env.kernel.sampling.users", "Ranges"),
    "vmshare_env.kernel.road": _in("vmshare_env.kernel.sampling.convoys", "Convoys"),
    "vmshare_env.old_pickles": _in("vmshare_env.compat.first_release", "StandIn"),
    "vmshare_baselines.agents.agent": _in("vmshare_baselines", "Agent"),
    "vmshare_baselines.agents.cost_tables": _in("vmshare_baselines.moves.cost_tables", "Discounts"),
    "vmshare_baselines.agents.feeders": {"Feeders": "vmshare_baselines.estimators.inflows:Inflows"},
    "vmshare_baselines.agents.forecast": _in("vmshare_baselines.estimators.forecast", "Forecast"),
    "vmshare_baselines.agents.margins": {
        "EstimatedMargins": "vmshare_baselines.estimators.margins:EstimatedMargins",
        "SeenMargins": "vmshare_baselines.estimators.margins:ObservedMargins",
    },
    "vmshare_baselines.agents.request_curves": _in("vmshare_baselines.estimators.request_curves", "RequestCurves"),
    "vmshare_baselines.agents.routes": _in("vmshare_baselines.moves.routes", "Routes"),
    "vmshare_baselines.agents.tuning": _in("vmshare_baselines.tuning.search", "Tuning"),
    "vmshare_baselines.agents.upstream": _in("vmshare_baselines.estimators.travel", "Travel"),
    "vmshare_train.callback": _in("vmshare_train", "ScoreCallback"),
    "vmshare_train.comparison": _in("vmshare_train", "compare"),
    "vmshare_train.evaluation.scoring": _in("vmshare_train", "score"),
    "vmshare_train.evaluation.wrapped": _in("vmshare_train", "Wrapped"),
    "vmshare_train.learning.station_policy": _in(
        "vmshare_train.learning.station.policy", "FirstStationPolicy", "StationPolicy"
    ),
    "vmshare_train.learning.vec_env": _in("vmshare_train.learning.envs.vec_env", "VMShareVecEnv"),
    "vmshare_train.study": _in("vmshare_train", "benchmark"),
}

# The attributes of demands and of `Shaping` that have a new name.
_ATTRIBUTES = {
    "_tastes": "_user_distribution",
    "_crowd": "_users_per_station",
    "_crowds": "_users_per_day",
    "_worth": "_values",
}


def _set_state(self: object, state: dict[str, object]) -> None:
    vars(self).update({_ATTRIBUTES.get(name, name): value for name, value in state.items()})


def translate_attributes() -> None:
    """Let those classes unpickle from their old attributes. It is done from here, so that they need not know them."""
    for kind in Demand, Shaping:
        kind.__setstate__ = _set_state  # type: ignore[union-attr]

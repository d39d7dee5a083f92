"""Makes the modules of earlier releases importable, so that pickles which name them still load."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from vmshare_env.compat import first_release
from vmshare_env.demand.base import Demand
from vmshare_env.wrappers.shaped import Shaping

# Old module: the module that has its names now, which may itself have moved. A user's function or class is pickled
# with the public names that it uses.
MOVED = {
    # The first release
    "vmshare_env._auctions": "vmshare_env",
    "vmshare_env._files.bids": "vmshare_env",
    "vmshare_env._files.positions": "vmshare_env",
    "vmshare_env._files.traffic": "vmshare_env",
    "vmshare_train._learn.station_policy": "vmshare_train.learn.station_policy",
    # The second
    "vmshare_env.demand.quantiles": "vmshare_env.demand.bid_laws",
    "vmshare_env.demand.tastes": "vmshare_env.demand.generated",
    "vmshare_env.engine.horizon_spec": "vmshare_env.env_mixin",
    "vmshare_env.files.bids": "vmshare_env",
    "vmshare_env.files.positions": "vmshare_env",
    "vmshare_env.files.sessions.reader": "vmshare_env",
    "vmshare_env.files.traffic": "vmshare_env",
    "vmshare_env.kernel.draw": "vmshare_env.kernel.draws",
    "vmshare_env.kernel.road": "vmshare_env.kernel.draws",
    "vmshare_env.old_pickles": "vmshare_env.compat.first_release",
    "vmshare_baselines.agents.agent": "vmshare_baselines",
    "vmshare_baselines.agents.cost_tables": "vmshare_baselines.move_selection",
    "vmshare_baselines.agents.feeders": "vmshare_baselines.estimators.inflows",
    "vmshare_baselines.agents.forecast": "vmshare_baselines.estimators.forecast",
    "vmshare_baselines.agents.margins": "vmshare_baselines.estimators.margins",
    "vmshare_baselines.agents.request_curves": "vmshare_baselines.estimators.forecast",
    "vmshare_baselines.agents.routes": "vmshare_baselines.move_selection",
    "vmshare_baselines.agents.tuning": "vmshare_baselines.tuner",
    "vmshare_baselines.agents.upstream": "vmshare_baselines.estimators.travel",
    "vmshare_train.callback": "vmshare_train",
    "vmshare_train.comparison": "vmshare_train",
    "vmshare_train.evaluation.scoring": "vmshare_train",
    "vmshare_train.evaluation.wrapped": "vmshare_train",
    "vmshare_train.learning.station_policy": "vmshare_train.learn.station_policy",
    "vmshare_train.learning.vec_env": "vmshare_train.learn.vec_env",
    "vmshare_train.study": "vmshare_train",
    # The third
    "vmshare_env.demand.bids.quantiles": "vmshare_env.demand.bid_laws",
    "vmshare_env.demand.disrupted": "vmshare_env.demand.synthetic",
    "vmshare_env.demand.road": "vmshare_env.demand.synthetic",
    "vmshare_env.demand.time_of_day": "vmshare_env.demand.base",
    "vmshare_env.demand.user_distribution": "vmshare_env.demand.generated",
    "vmshare_env.engine.mix": "vmshare_env.engine.markets",
    "vmshare_env.horizon_spec": "vmshare_env.env_mixin",
    "vmshare_env.kernel.sampling.convoys": "vmshare_env.kernel.draws",
    "vmshare_env.kernel.sampling.users": "vmshare_env.kernel.draws",
    "vmshare_env.kernel.transit": "vmshare_env.kernel.extended_step",
    "vmshare_env.model.costs": "vmshare_env.model.network",
    "vmshare_env.wrappers.shaping": "vmshare_env.wrappers.shaped",
    "vmshare_baselines.agents.by_requests": "vmshare_baselines.agents.planner",
    "vmshare_baselines.agents.lyapunov": "vmshare_baselines.agents.planner",
    "vmshare_baselines.estimators.dwell_times": "vmshare_baselines.estimators.inflows",
    "vmshare_baselines.estimators.request_curves": "vmshare_baselines.estimators.forecast",
    "vmshare_baselines.moves.cost_tables": "vmshare_baselines.move_selection",
    "vmshare_baselines.moves.routes": "vmshare_baselines.move_selection",
    "vmshare_baselines.moves.schedule": "vmshare_baselines.agents.mpc",
    "vmshare_baselines.tuning.search": "vmshare_baselines.tuner",
    "vmshare_train.adapters.wrapped": "vmshare_train.play.wrapped",
    "vmshare_train.api.audit": "vmshare_train.studies.audit",
    "vmshare_train.api.benchmark": "vmshare_train.studies.benchmark",
    "vmshare_train.api.callback": "vmshare_train.evaluate.callback",
    "vmshare_train.api.compare": "vmshare_train.studies.compare",
    "vmshare_train.api.controller": "vmshare_train.play.controller",
    "vmshare_train.api.score": "vmshare_train.evaluate.score",
    "vmshare_train.api.size": "vmshare_train.studies.size",
    "vmshare_train.api.vec_env": "vmshare_train.learn.make_vec_env",
    "vmshare_train.auditing.regret": "vmshare_train.studies.regret",
    "vmshare_train.benchmarking.suites": "vmshare_train.evaluate.suites",
    "vmshare_train.ceilings.estimate": "vmshare_train.studies.ceiling",
    "vmshare_train.evaluation.statistics": "vmshare_train.evaluate.statistics",
    "vmshare_train.learning.envs.vec_env": "vmshare_train.learn.vec_env",
    "vmshare_train.learning.shipped": "vmshare_train.learn.shipped",
    "vmshare_train.learning.station.policy": "vmshare_train.learn.station_policy",
    "vmshare_train.sizing.result": "vmshare_train.studies.sizing",
}

# The classes of those modules that have a new name.
_RENAMED = {
    "vmshare_train._learn.station_policy:StationPolicy": "FirstStationPolicy",
    "vmshare_env.demand.tastes:Tastes": "UserDistribution",
    "vmshare_baselines.agents.feeders:Feeders": "Inflows",
    "vmshare_baselines.agents.margins:SeenMargins": "ObservedMargins",
}

# The attributes of demands and of `Shaping` that have a new name.
_ATTRIBUTES = {
    "_tastes": "_user_distribution",
    "_crowd": "_users_per_station",
    "_crowds": "_users_per_day",
    "_worth": "_values",
}

OLD_MODULES = {*MOVED, *first_release.MODULES}


class _OldModules(MetaPathFinder, Loader):
    """Serves each old module, and the packages that it was in, where nothing of that name exists today."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_old = any(f"{old}.".startswith(f"{name}.") for old in OLD_MODULES)
        return ModuleSpec(name, self, is_package=True) if is_old and "." in name else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__

        def find(name: str) -> Any:
            """Imported on demand, since some need torch."""
            if old not in MOVED or name.startswith("__"):
                raise AttributeError(f"module {old!r} has no attribute {name!r}")
            return getattr(importlib.import_module(MOVED[old]), _RENAMED.get(f"{old}:{name}", name))

        vars(module).update(first_release.CLASSES if old in first_release.MODULES else {"__getattr__": find})


def _set_state(self: object, state: dict[str, object]) -> None:
    vars(self).update({_ATTRIBUTES.get(name, name): value for name, value in state.items()})


def register() -> None:
    """Make the old modules importable, and the old attributes known, so that today's classes need not know them."""
    sys.meta_path.append(_OldModules())
    for kind in Demand, Shaping:
        kind.__setstate__ = _set_state  # type: ignore[union-attr]

"""Demands from their JSON form: {"kind": ..., and the settings of that kind}."""

import inspect
from collections.abc import Mapping
from typing import Any

from vmshare_env.arrays import Floats
from vmshare_env.checks import choice, known
from vmshare_env.demand.base import Demand
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.demand.sessions import Sessions
from vmshare_env.demand.synthetic import City, Disrupted, Residents, Ring, Road

KINDS: dict[str, type[Demand]] = {
    "fixed": Residents,
    "ring": Ring,
    "city": City,
    "road": Road,
    "tables": BidTables,
    "trace": Trace,
    "sessions": Sessions,
    "disrupted": Disrupted,
}


def demand_from_json(form: Mapping[str, Any], positions: Floats | None) -> Demand:
    """Build the demand that `form` describes. `positions` goes to the kinds that need them."""
    settings = dict(form)
    kind = choice("the demand's kind", settings.pop("kind", None), KINDS)
    parameters = inspect.signature(KINDS[kind]).parameters
    known(f"setting of the {kind} demand", settings, [name for name in parameters if name != "positions"])
    if "positions" in parameters and positions is not None:
        settings["positions"] = positions
    if isinstance(settings.get("base"), Mapping):
        settings["base"] = demand_from_json(settings["base"], positions)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in settings:
            raise ValueError(f"the {kind} demand needs {name}")
    return KINDS[kind](**settings)

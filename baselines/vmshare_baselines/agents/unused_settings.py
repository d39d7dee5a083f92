"""Warns of the settings of a built-in agent that can have no effect."""

from numbers import Real
from typing import Any

from vmshare_baselines.estimators.inflows import inflows_of
from vmshare_env import Scenario
from vmshare_env.unused import warn_unused


def warn_of_unused(agent: Any, kind: Any, **settings: Any) -> None:
    """Warn of each of `settings` that is not at the default of the class `kind`, and can have no effect."""
    defaults = kind.__init__.__kwdefaults__
    for name, value in settings.items():
        is_set = isinstance(value, Real) and value != defaults[name]  # not so a batch of trials
        if is_set and (cause := _ruled_out_by_market(name, agent.scenario) or _switched_off(name, settings, agent)):
            warn_unused(name, f"has no effect on {type(agent).__name__}, since {cause}: leave it out")


def _ruled_out_by_market(name: str, scenario: Scenario) -> str | None:
    if name in ("forgetting", "optimism") and scenario.lookahead:
        return "gains are estimated only where lookahead=0"
    if name == "smoothing" and not scenario.lookahead:
        return "with lookahead=0 there are no observed gains to smooth"
    if name == "cost_weight" and scenario.network.costs.are_free:
        return "moves are free"
    if name == "pacing" and scenario.move_budget is None:
        return "there is no move_budget"
    if name == "transit_discount" and not scenario.migration_time:
        return "there is no migration_time"
    if name == "forecast_steps" and not scenario.demand.period:
        return "the demand has no period"
    if name in ("upstream", "leaving", "travel_steps") and not inflows_of(scenario).stays[1:].any():
        return "no user moves between stations"
    return None


def _switched_off(name: str, settings: dict[str, Any], agent: Any) -> str | None:
    switches = {"forecast_steps": ("forecast",), "travel_steps": ("upstream", "leaving")}.get(name)
    if not switches or any(settings[switch] != 0 for switch in switches):
        return None
    # A search may end at such a point, and `tuning.chosen` must serve as arguments.
    if settings[name] in agent.grid(agent.scenario).get(name, ()):
        return None
    return " and ".join(f"{switch}=0" for switch in switches)

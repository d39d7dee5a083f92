"""The optional rules of a market, and how each part of VMShare says which of them it supports."""

from collections.abc import Mapping
from typing import Any

from vmshare_env.model.network import Network
from vmshare_env.model.presets import DEFAULTS

# Every part supports these. Any other setting is an optional rule, so a new one is refused until it is supported.
_BASIC_SETTINGS = {
    *("demand", "vms", "horizon", "auction", "price", "migration_cost", "positions"),
    *("start", "split", "lookahead", "actions"),
}


def rules_set_by(settings: Mapping[str, Any], network: Network) -> frozenset[str]:
    """The names of the optional rules that a market's complete `settings` switch on."""
    rules = {name for name in DEFAULTS.keys() - _BASIC_SETTINGS if not _is_default(name, settings[name])}
    if network.lacks_links:
        rules.add("missing_links")
    if callable(settings["auction"]):
        rules.add("own_auction")
    return frozenset(rules)


class SupportedRules:
    """The optional rules that a step, solver, agent, wrapper or interface handles.

    Args:
        part: its name in an error message.
        rules: names as in `Scenario.rules`.
    """

    def __init__(self, part: str, *rules: str) -> None:
        self._part = part
        self._rules = frozenset(rules)

    def check(self, rules: frozenset[str]) -> None:
        """Refuse a scenario's `rules` if any is not supported."""
        if unsupported := sorted(rules - self._rules):
            raise ValueError(f"{self._part} does not support markets with {' or '.join(unsupported)}")


def _is_default(name: str, value: Any) -> bool:
    return value is None if DEFAULTS[name] is None else value == DEFAULTS[name]

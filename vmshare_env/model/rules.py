"""The optional rules of a market."""

from collections.abc import Mapping
from typing import Any

from vmshare_env.model.network import Network
from vmshare_env.model.presets import DEFAULTS

# Any other setting is an optional rule: a value but its default runs the extended step.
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


def _is_default(name: str, value: Any) -> bool:
    return value is None if DEFAULTS[name] is None else value == DEFAULTS[name]

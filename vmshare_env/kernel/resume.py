"""Take up a market in the middle of an episode, under any of its optional rules."""

from vmshare_env.kernel.extended_step import Extras, _show_all_limits, _show_counters
from vmshare_env.kernel.jit import compiled_no_alloc
from vmshare_env.kernel.state import State
from vmshare_env.kernel.transit import price_landed


@compiled_no_alloc
def resume(state: State, extras: Extras) -> None:
    """After the plain `begin`, write the extra columns and the masks from the counters and VMs that `extras` holds."""
    for n in range(len(state.steps)):
        if extras.transit.auctions:
            for k in range(len(extras.capacity)):
                price_landed(state, extras.transit, n, k)
        _show_counters(state, extras, n)
        _show_all_limits(state, extras, n)

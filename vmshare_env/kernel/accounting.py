"""The reward of a step, and the return of an episode."""

from typing import Any

from vmshare_env.kernel.jit import inlined


@inlined
def net_revenue(revenue: Any, cost: Any) -> Any:
    """Revenue less migration costs: of one step its reward, and of an episode its return. Python may pass arrays."""
    return revenue - cost


@inlined
def record_step(money: Any, revenue: float) -> None:
    """Enter a step in a market's `MONEY` record, which already holds the cost of its move."""
    money.revenue = revenue
    money.reward = net_revenue(revenue, money.cost)
    money.total_revenue += revenue
    money.total_cost += money.cost

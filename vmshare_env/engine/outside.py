"""Check the users and the placement that come from outside the simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vmshare_env.arrays import Placements, Users
from vmshare_env.checks import known
from vmshare_env.demand.table import COLUMNS, checked_rows, is_present
from vmshare_env.kernel.state import FOREVER
from vmshare_env.model.scenario import Scenario
from vmshare_env.unused import warn_unused


def checked_users(scenario: Scenario, users: Any, auction: int) -> Users:
    """The users of one auction, in the order given, as rows that are present throughout. Any bid may be made."""
    try:
        rows = checked_rows(_known_columns(users), scenario.labels, np.inf, scenario.demand.numbers_are_names)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"users: {error}") from None
    is_here = is_present(rows, min(auction, FOREVER - 1)) | is_present(rows, auction % scenario.horizon)
    for index in np.flatnonzero(~is_here)[:1]:
        raise ValueError(f"users: by its start and end, row {index} is absent from auction {auction}: leave it out")
    rows["start"] = 0
    rows["end"] = FOREVER
    return rows


def checked_placement(scenario: Scenario, placement: Any) -> Placements:
    """The VMs at each station, from a list in the stations' order or a mapping by name, where one left out has 0."""
    if hasattr(placement, "items"):
        by_name = {str(name): held for name, held in placement.items()}
        if len(by_name) < len(placement):
            raise ValueError("placement names a station twice")
        known("station in placement", by_name, dict.fromkeys(scenario.labels))
        placement = [by_name.get(label, 0) for label in scenario.labels]
    return scenario.network.checked_placement(placement, scenario.vms)


def _known_columns(users: Any) -> Any:
    """Records become columns, and a column that the market has no use for is warned of. Other forms pass."""
    if isinstance(users, list | tuple) and users and all(isinstance(user, Mapping) for user in users):
        names = dict.fromkeys(name for user in users for name in user)
        for index, user in enumerate(users):
            if missing := [name for name in COLUMNS if name in names and name not in user]:
                raise ValueError(f"row {index} has no {missing[0]}")
        users = {name: [user.get(name) for user in users] for name in names}
    if not (isinstance(users, Mapping) or hasattr(users, "columns")):
        return users
    names = dict.fromkeys(getattr(users, "columns", users))
    if not names:
        return []
    if names.keys() >= set(COLUMNS[:3]):
        for name in names.keys() - set(COLUMNS):
            warn_unused(f"the users' column {name!r}", "has no effect: the market reads station, vms and bid")
    return {name: users[name] for name in names if name in COLUMNS}

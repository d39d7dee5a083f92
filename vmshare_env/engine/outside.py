"""Check the users that come from outside the simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vmshare_env.arrays import Users
from vmshare_env.demand.table import COLUMNS, checked_rows, is_present
from vmshare_env.kernel.state import FOREVER
from vmshare_env.model.scenario import Scenario


def checked_users(scenario: Scenario, users: Any, auction: int) -> Users:
    """The users of one auction, in the order given, as rows that are present throughout. Any bid may be made."""
    try:
        rows = checked_rows(_known_columns(users), scenario.labels, np.inf, scenario.demand.numbers_are_names)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"users: {error}") from None
    is_here = is_present(rows, min(auction, FOREVER - 1)) | is_present(rows, auction % scenario.horizon)
    for index in np.flatnonzero(~is_here)[:1]:
        raise ValueError(f"users: by its start and end, row {index} is absent from auction {auction}: leave it out")
    rows["start"] = 0
    rows["end"] = FOREVER
    return rows


def _known_columns(users: Any) -> Any:
    """Records become columns, of which only the market's are kept. Rows and arrays pass."""
    if isinstance(users, list | tuple):
        if all(isinstance(user, list | tuple | np.ndarray | np.void) for user in users):
            return users
        if not all(isinstance(user, Mapping) for user in users):
            raise ValueError("give every user as an object with station, vms and bid, or every user as a row of them")
        names = [name for name in COLUMNS if any(name in user for user in users)] or ["station"]
        for index, user in enumerate(users):
            if missing := [name for name in names if name not in user]:
                raise ValueError(f"row {index} has no {missing[0]}")
        return {name: [user[name] for user in users] for name in names}
    if not (isinstance(users, Mapping) or hasattr(users, "columns")):
        return users
    return {name: users[name] for name in COLUMNS if name in users} if len(getattr(users, "columns", users)) else []

"""Whatever is worked out from a user's functions is kept only under a digest of what they do."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

from vmshare_env.model.scenario import Scenario

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cached_by_scenario(size: int) -> Callable[[_Function], _Function]:
    """An `lru_cache` for a function whose first argument is a scenario. An entry serves only under its digest."""

    def decorate(function: _Function) -> _Function:
        @lru_cache(size)
        def cached(digest: str, *arguments: Any, **named: Any) -> Any:
            return function(*arguments, **named)

        @wraps(function)
        def look_up(scenario: Scenario, *arguments: Any, **named: Any) -> Any:
            return cached(scenario.last_digest, scenario, *arguments, **named)

        return cast(_Function, look_up)

    return decorate

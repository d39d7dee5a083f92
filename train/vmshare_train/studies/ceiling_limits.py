"""Which markets have a ceiling, and how much work it may take."""

from vmshare_baselines.optimum.hindsight import is_solvable
from vmshare_baselines.protocol import auction_calls
from vmshare_env import Scenario
from vmshare_env.demand.synthetic import City, Residents, Ring, Road
from vmshare_train.studies.values import MoveRules

EPISODES = 20
REDRAWS = 256
UPDATES = 6000
MARKETS = 128  # played at once while the value function is learnt

_KNOWN_DEMANDS = Residents, Ring, City, Road  # not their subclasses, which may draw otherwise
_MOST_CELLS = 2**27  # array elements of the episodes that are played at once: about 2 GB
_MOST_WORK = 10**12  # about half an hour
_MOST_CALLS = 2**23  # of a user's auction: about a quarter of an hour
_FEWEST_TRIALS = 8
_TRAINING_CALLS = 2**19
_USER_WORK = 100  # to redraw a user, where evaluating one move takes 1
_STATION_WORK = 1000  # to run the network for a station
_RULES = {"capacity", "missing_links", "moves_per_auction", "own_auction"}  # under which the bound is proved


def check(scenario: Scenario, episodes: int = EPISODES, redraws: int = REDRAWS) -> None:
    """Raise a `ValueError` that says why, if this market's ceiling cannot be worked out."""
    if unsupported := sorted(scenario.rules - _RULES):
        raise ValueError(f"the ceiling does not support markets with {' or '.join(unsupported)}")
    demand = scenario.demand
    if type(demand) not in _KNOWN_DEMANDS:
        origin = "comes from a file or a table" if demand.recorded_days else "is disrupted, or your own"
        raise ValueError(
            f"a ceiling redraws each step from the demand's law, but this demand {origin}, so its law is not known: "
            "use the kind fixed, ring, city or road"
        )
    if not is_solvable(scenario):
        raise ValueError(
            f"a ceiling needs the exact optimum, and {scenario.stations} stations with {scenario.vms} VMs over "
            f"{scenario.steps} steps are too large for that: lower vms, horizon or the number of stations"
        )
    rules = MoveRules.of(scenario)
    stations = scenario.stations
    cells = stations * (int(rules.most.max()) + 1)
    if MARKETS * scenario.horizon * (cells + stations * (10 + stations)) > _MOST_CELLS:
        raise ValueError("this market is too large for a ceiling, whose training would not fit: lower horizon or vms")
    redrawn = 0 if is_foreseeable(scenario) else (episodes + trial_episodes(episodes)) * redraws
    users = demand.usual_requests(scenario.horizon).sum()  # at most
    step_work = cells * stations**2 * rules.moves + _STATION_WORK * stations + _USER_WORK * users
    if (redrawn + UPDATES) * scenario.horizon * step_work > _MOST_WORK:
        raise ValueError(
            "this market is too large for a ceiling, which would take over half an hour: "
            "lower episodes, redraws, horizon, vms, moves_per_auction or the number of users"
        )
    if (calls := auction_calls(scenario) * (redrawn + 3 * MARKETS)) > _MOST_CALLS:
        raise ValueError(
            f"this market is too large for a ceiling, which would call your auction about {calls:,} times: "
            "lower episodes, redraws, horizon or vms"
        )


def is_foreseeable(scenario: Scenario) -> bool:
    """Whether the first step shows all that will happen."""
    return scenario.horizon == 1 or (isinstance(scenario.demand, Residents) and not scenario.auction_traits.is_redrawn)


def trial_episodes(episodes: int) -> int:
    """The number of training episodes on which the strength of the penalty is chosen."""
    return max(_FEWEST_TRIALS, episodes // 2)


def training_episodes(scenario: Scenario, updates: int) -> int:
    """The most episodes that training draws. A user's auction is slow, so it gets fewer, which are replayed."""
    calls = auction_calls(scenario)
    return MARKETS + (min(updates, _TRAINING_CALLS // calls) if calls else updates)

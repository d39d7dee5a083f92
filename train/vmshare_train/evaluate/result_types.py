"""The records of results.json. At run time each is a plain dict."""

from typing import Any, Literal, NotRequired, TypeAlias

from typing_extensions import TypedDict

from vmshare_train.store.identity import ScenarioRecord

Verdict: TypeAlias = Literal["better", "worse", "tie", "undecided"]
LeadKey: TypeAlias = Literal["vs_cmap_tuned", "vs_best_unlearned"]
SweptValue: TypeAlias = float | str | None


class Interval(TypedDict):
    """An estimate with the ends of its 95% interval."""

    value: float
    low: float
    high: float


class Lead(Interval):
    """An agent's score less a rival's, paired by episode. Where the optimum is not positive, its mean return."""

    verdict: Verdict  # "undecided" where the interval cannot be trusted


class Difference(Lead):
    """The lead of one of the user's agents over another."""

    agent: str
    rival: str


class CeilingFacts(Interval):
    """The most that an agent can expect to score without knowing the future."""

    greedy: float  # the score of a policy that sees every bid, which the best agent reaches at least
    command: str


class TuningFacts(TypedDict):
    """How a baseline was tuned: the fields of a `Tuning`, with infinity written as "inf"."""

    grid: dict[str, list[Any]]
    chosen: dict[str, Any]
    mean_return: float
    episodes: int
    trials: int


class TuningCurve(TypedDict):
    """Steps trained, and the mean return on the first tuning episodes then."""

    episodes: int
    key: str
    returns: list[tuple[int, float]]


class TrainingFacts(TypedDict):
    """How a seed was trained: the content of run.json. A user's learner has only steps, seconds and curve."""

    scenario: NotRequired[ScenarioRecord]
    recipe: NotRequired[dict[str, Any]]
    command: NotRequired[str]
    steps: int | None  # None if a learner's could not be counted
    seconds: float
    curve: list[tuple[int, float]]
    versions: NotRequired[dict[str, str]]
    columns: NotRequired[list[str]]
    tuning_curve: NotRequired[TuningCurve | None]
    trained_days: NotRequired[list[str] | None]


class ScenarioSummary(ScenarioRecord):
    """The scenario that was tested, with its station names and the readers' notes."""

    title: str  # the name of the user's data, or else the id
    labels: list[str]
    notes: list[str]
    rules: list[str]  # the optional rules that it sets


class MoveFacts(TypedDict):
    """Means over an agent's moves, of the columns of moves.csv."""

    cost: float
    gain_now: float
    gain_later: float
    repaid: float
    undone: float


class MetricMeans(TypedDict):
    """A mean per episode, or None, under each key of our metrics and the user's. `metrics.mean_of` reads one."""


class AgentRow(MetricMeans):
    """One agent on one scenario, over all its seeds."""

    name: str  # the key that programs read
    label: str  # what reports print: the training method of the default learner, and otherwise the name
    score: float
    low: float
    high: float
    vs_cmap_tuned: Lead | None  # None in the rival's own row, and if it was left out
    vs_best_unlearned: Lead | None
    beaten_by: list[str] | None  # the agents whose paired difference from it is "better"; None if "undecided"
    moves: MoveFacts | None  # None if it made none, or none were stored
    attainable_gain: Interval | None  # 0 for staying put and 1 at the ceiling, where those are clearly apart
    intervals: dict[str, Interval | None]  # of each metric's mean, by its key
    revenue_by_step: list[float]
    held_by_station: list[float]
    seconds_per_decision: float
    seed_scores: list[float]
    tuning: TuningFacts | None
    training: list[TrainingFacts]  # one for each seed that is a stored run or was trained by a learner
    play: str | None  # "greedy" (the likeliest action) or "sampled", where the agent can be either
    shaping: bool | None  # whether its training read the future of training episodes; None if that is unknown
    privileged_margins: bool  # whether its training regressed on true margins that its policy cannot see
    fork: bool  # whether it simulated ahead, and so saw the present bids and the demand's law
    score_curves: list[list[list[float]]]  # for each seed that has one: steps, and the score on tuning episodes


class TimelineFacts(TypedDict):
    """The course of an episode, at up to 100 auctions and 64 stations. Tables have a row for each auction."""

    auctions: list[int]  # counted from 1
    stations: list[int]
    gain: dict[str, list[float]]  # by agent: its mean return so far, less that of `stay`
    requested: list[list[int]]  # VMs, in the first episode
    held: dict[str, list[list[int]]]  # by agent: VMs in that episode, with its first seed


class ScenarioResults(TypedDict):
    """All agents on one scenario: what a comparison and each scenario of a benchmark have in common."""

    agents: list[AgentRow]
    differences: list[Difference]
    baselines: list[str]  # the names of the built-in agents that played as baselines
    left_out: list[str]  # those that play by default, but not here
    metrics: list[str]  # the names of the user's own
    best_unlearned: str
    scenario: ScenarioSummary
    episodes: int
    seed: int
    exact: bool  # false where a bound stands in for the optimum
    in_sample: bool
    caveats: list[str]
    optimum: float
    ceiling: CeilingFacts | None
    optimum_revenue_by_step: list[float]
    timeline: TimelineFacts | None  # None where the play of `stay` was stored without one


class Comparison(ScenarioResults):
    """The results.json of a comparison."""

    command: str
    versions: dict[str, str]


class BenchmarkScenario(ScenarioResults):
    """One scenario's results within a benchmark, under the scenario's name."""

    name: str
    market: NotRequired[str]  # in a sweep: the name without the swept settings
    point: NotRequired[dict[str, SweptValue]]  # in a sweep: the value of each swept setting


class OverallRow(TypedDict):
    """One agent over all the scenarios of a benchmark."""

    name: str
    label: str  # such as "fvi or fvi+ppo" where it differs between scenarios
    interquartile_mean: Interval
    probability_of_improvement: dict[str, Interval]  # by rival


class Sweep(TypedDict):
    """The setting that a benchmark varies, and its values as the user typed them."""

    setting: str
    values: list[str]
    agent: NotRequired[str]  # whose setting it is, unless it is the market's


class Benchmark(TypedDict):
    """The results.json of a benchmark."""

    scenarios: list[BenchmarkScenario]
    overall: list[OverallRow]
    seeds: int
    sweep: Sweep | None  # the first of `sweeps`
    sweeps: list[Sweep]
    suite: str | None
    command: str
    versions: dict[str, str]

"""table.tex: the one table of a paper, with agents against markets."""

from collections.abc import Mapping, Sequence

from vmshare_train.evaluate.result_types import AgentRow, ScenarioResults
from vmshare_train.evaluate.summary import joint_labels
from vmshare_train.report import latex
from vmshare_train.report.tables import mean_return, reference_name


def paper_table(markets: Mapping[str, ScenarioResults], shown: Sequence[str] | None) -> str:
    """The scores of the agents `shown`, by default all. Markets are columns, unless they are more than a page holds."""
    scenarios = list(markets.values())
    labels = joint_labels(scenarios)
    shown = shown or list(labels)
    has_both = len({scenario["exact"] for scenario in scenarios}) > 1
    names = [name + " (bound)" * (has_both and not scenario["exact"]) for name, scenario in markets.items()]
    agents = [labels[name] for name in shown]
    by_market = [_cells(scenario, shown) for scenario in scenarios]
    if len(markets) > latex.MOST_COLUMNS:
        return latex.fitted_table(_caption(scenarios), "Market", names, agents, by_market)
    return latex.fitted_table(_caption(scenarios), "Agent", agents, names, list(zip(*by_market, strict=True)))


def _cells(scenario: ScenarioResults, shown: Sequence[str]) -> list[str]:
    agents = [agent for agent in scenario["agents"] if agent["name"] in shown]
    cells = {}
    for agent in agents:
        score, low, high = (latex.text(f"{100 * share:.2f}") for share in (agent["score"], agent["low"], agent["high"]))
        score = rf"\textbf{{{score}}}" if _wins(agent, agents) else score
        cells[agent["name"]] = rf"{score} \ci{{{low}, {high}}}"
    return [cells.get(name, "") for name in shown]


def _wins(agent: AgentRow, agents: Sequence[AgentRow]) -> bool:
    if agent["beaten_by"] is None:
        return mean_return(agent) == max(map(mean_return, agents))
    return not any(rival["name"] in agent["beaten_by"] for rival in agents)


def _caption(scenarios: Sequence[ScenarioResults]) -> str:
    references = " or ".join(dict.fromkeys(map(reference_name, scenarios)))
    episodes = " or ".join(map(str, sorted({scenario["episodes"] for scenario in scenarios})))
    bold = "Bold: not beaten by another agent here, by the paired difference."
    if any(scenario["agents"][0]["beaten_by"] is None for scenario in scenarios):
        bold += " Where the intervals may be too narrow for that test, the highest mean is bold."
    return f"Return in percent of the {references}, with 95% intervals over {episodes} test episodes. {bold}"

"""Write the figures, their numbers, and one page that shows them all."""

from pathlib import Path

from vmshare_train.paper import experiments, figures
from vmshare_train.progress import progress
from vmshare_train.report.page import embedded, image, plot_style, render
from vmshare_train.report.tables import Table, to_csv
from vmshare_train.storage import FORMAT, claim, versions, write

PAGE = "index.html"

_FIGURES = ("convergence", "uniform_price", "willingness_to_pay", "demand_over_supply", "perturbation")
_PERTURBED_MARKETS = 20


def write_paper(out: Path, seed: int, markets: int, command: str, overwrite: bool) -> Table:
    """Return the gains from cooperation, the paper's headline figures."""
    names = [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf", "csv")]
    claim(out, [PAGE, "commonest_placements.csv", *names], overwrite)
    perturbed, numbers = min(markets, _PERTURBED_MARKETS), {}
    with progress("Figures", len(_FIGURES)) as advance:
        numbers["convergence"], numbers["commonest_placements"] = experiments.convergence(seed)
        advance()
        for name in _FIGURES[1:]:
            numbers[name] = getattr(experiments, name)(seed, perturbed if name == "perturbation" else markets)
            advance()
    for name, rows in numbers.items():
        write(out / f"{name}.csv", to_csv(list(rows[0]), (list(row.values()) for row in rows)))

    with plot_style(font_size=8):
        drawn = (
            figures.convergence(numbers["convergence"], numbers["commonest_placements"]),
            figures.sweep(numbers["uniform_price"], "price", "Uniform price"),
            figures.grouped_bars(numbers["willingness_to_pay"], "bids", "Range of willingness to pay"),
            figures.sweep(numbers["demand_over_supply"], "demand", "Demand ÷ supply", scale=1 / 20),
            figures.perturbation(numbers["perturbation"]),
        )
        images = {}
        for name, figure in zip(_FIGURES, drawn, strict=True):
            for kind in "png", "pdf":
                write(out / f"{name}.{kind}", image(figure, kind))
            images[name] = embedded(figure)

    gains = [
        [f"{axis} {row[axis]}", "{value:.0%} [{low:.0%}, {high:.0%}]".format(**row), claimed]
        for name, axis, claimed in (
            ("willingness_to_pay", "bids", "up to 53%"),
            ("demand_over_supply", "demand", "up to 57%"),
        )
        for row in numbers[name]
        if row["method"] == experiments.GAIN
    ]
    table = Table(experiments.GAIN, ["setting", "measured [95%]", "the paper"], gains)
    facts = {"markets": markets, "perturbed": perturbed, "command": command, "versions": versions(), "format": FORMAT}
    write(out / PAGE, render("paper.html", images=images, gains=table, **facts))
    return table

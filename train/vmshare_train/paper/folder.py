"""Write the figures, their numbers, and one page that shows them all."""

from pathlib import Path

from matplotlib.figure import Figure

from vmshare_train.io.atomic import write_all_or_none
from vmshare_train.io.locks import refuse_overwrite
from vmshare_train.io.progress import progress
from vmshare_train.io.storage import FORMAT, versions
from vmshare_train.paper import experiments, figures
from vmshare_train.paper.experiments import Rows
from vmshare_train.report.page import embedded, image, plot_style, render
from vmshare_train.report.tables import ResultTable, to_csv

PAGE = "index.html"

_FIGURES = ("convergence", "uniform_price", "willingness_to_pay", "demand_over_supply", "perturbation")
_PERTURBED_MARKETS = 20


def write_paper(out: Path, seed: int, markets: int, command: str, overwrite: bool) -> ResultTable:
    """Run the paper's experiments and write their figures. Return the table of the gains from cooperation."""
    names = [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf", "csv")]
    refuse_overwrite(out, [PAGE, "commonest_placements.csv", *names], overwrite)
    perturbed = min(markets, _PERTURBED_MARKETS)
    numbers = _measure(seed, markets, perturbed)
    files: dict[str, str | bytes] = {}
    for name, rows in numbers.items():
        header = list(rows[0])
        files[f"{name}.csv"] = to_csv(header, (list(row.values()) for row in rows))

    images = {}
    with plot_style(font_size=8):
        for name, figure in _draw(numbers).items():
            for kind in "png", "pdf":
                files[f"{name}.{kind}"] = image(figure, kind)
            images[name] = embedded(figure)

    gains = _gains(numbers)
    details = {"markets": markets, "perturbed": perturbed, "command": command, "versions": versions(), "format": FORMAT}
    files[PAGE] = render("paper.html", images=images, gains=gains, **details)
    write_all_or_none(out, files)
    return gains


def _measure(seed: int, markets: int, perturbed: int) -> dict[str, Rows]:
    """Run every experiment, and return its rows by the name of its CSV file."""
    numbers = {}
    with progress("Figures", len(_FIGURES)) as advance:
        numbers["convergence"], numbers["commonest_placements"] = experiments.convergence(seed)
        advance()
        for name, experiment, count in (
            ("uniform_price", experiments.uniform_price, markets),
            ("willingness_to_pay", experiments.willingness_to_pay, markets),
            ("demand_over_supply", experiments.demand_over_supply, markets),
            ("perturbation", experiments.perturbation, perturbed),
        ):
            numbers[name] = experiment(seed, count)
            advance()
    return numbers


def _draw(numbers: dict[str, Rows]) -> dict[str, Figure]:
    per_vm = 1 / experiments.LARGER_VMS
    return {
        "convergence": figures.convergence(numbers["convergence"], numbers["commonest_placements"]),
        "uniform_price": figures.sweep(numbers["uniform_price"], "price", "Uniform price"),
        "willingness_to_pay": figures.grouped_bars(
            numbers["willingness_to_pay"], "bids", "Range of willingness to pay"
        ),
        "demand_over_supply": figures.sweep(numbers["demand_over_supply"], "demand", "Demand ÷ supply", scale=per_vm),
        "perturbation": figures.perturbation(numbers["perturbation"]),
    }


def _gains(numbers: dict[str, Rows]) -> ResultTable:
    """The measured gains from cooperation, beside those that the paper claims."""
    lines = []
    for name, axis, claimed in (
        ("willingness_to_pay", "bids", "up to 53%"),
        ("demand_over_supply", "demand", "up to 57%"),
    ):
        for row in numbers[name]:
            if row["method"] == experiments.GAIN:
                measured = "{value:.0%} [{low:.0%}, {high:.0%}]".format(**row)
                lines.append([f"{axis} {row[axis]}", measured, claimed])
    return ResultTable(experiments.GAIN, ["setting", "measured [95%]", "the paper"], lines)

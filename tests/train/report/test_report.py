import base64
import copy
import csv
import html
import itertools
import json
import re
import shutil
import subprocess
from dataclasses import asdict, replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from vmshare_baselines.protocol import EpisodeTotals, Timeline
from vmshare_env import Scenario, read_bids
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.outcomes import OptimalReturns, Replayed
from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.results import summarise
from vmshare_train.evaluate.statistics import Estimate
from vmshare_train.learn.recipe import Recipe
from vmshare_train.play.loading import BASELINES
from vmshare_train.report.document import plot_style
from vmshare_train.report.results import COMPARISON_FILES, benchmark_report, comparison_report
from vmshare_train.store.identity import describe
from vmshare_train.studies.audit_report import audit_report
from vmshare_train.studies.regret import Audit, Regret

pytestmark = pytest.mark.renders

ODD = "Φ×µ→é 基站 $x_1 & <b>\n\n#%"
LONG = "WIDE_" * 14
EPISODES = 40
BUILT_IN = dict.fromkeys(BASELINES, 0.8) | {"cmap-tuned": 0.9, "planner": 0.93}


def outcome(eval_set, score, seed):
    revenue = 100 * score + np.random.default_rng(seed).normal(2, 0.1, EPISODES)
    by_step = np.linspace(0.5, score, eval_set.scenario.horizon)
    held = np.linspace(0, 9, eval_set.scenario.stations)
    timeline = Timeline.empty(eval_set.scenario)
    timeline.returns[:] = np.linspace(0, 100 * score, len(timeline.returns))
    costs = np.full(EPISODES, 2.0)
    return Replayed(EpisodeTotals(revenue, costs, np.ones(EPISODES), by_step, held, timeline=timeline), moves="some")


def made_up(own, scenario=None, **fields):
    """Results and what they were made from, in which each agent's score is as given."""
    eval_set = EvaluationSet(scenario or Scenario.of("VMShare-v0"), EPISODES, 0)
    optimal_returns = OptimalReturns(np.full(EPISODES, 100.0), np.arange(EPISODES), np.ones(eval_set.scenario.horizon))
    outcomes = {name: [outcome(eval_set, score, 0)] for name, score in BUILT_IN.items()}
    for name, score in own.items():
        outcomes[name] = [replace(outcome(eval_set, score, seed), **fields) for seed in range(3)]
    measured = Measured(eval_set, optimal_returns, outcomes)
    return {**summarise(measured), "command": "vmshare compare", "versions": {}}, measured


def run_of(lookahead=3, **recipe):
    """What results keep of a training run."""
    recipe = asdict(Recipe.build(Scenario.of("VMShare-v0"), **recipe))
    scenario = describe(Scenario("VMShare-v0", lookahead=lookahead))
    return {"recipe": recipe, "scenario": scenario, "steps": 9, "seconds": 1.0, "curve": []}


def released_run(lookahead=3, **hyper):
    """A run of the learner that earlier releases called "ppo"."""
    run = run_of(lookahead)
    hyper = (
        run["recipe"]["hyper"]
        | {"steps": 100_000, "n_envs": 16, "n_steps": 16, "fitting": 0.9, "shaping": True}
        | hyper
    )
    return run | {"recipe": run["recipe"] | {"algorithm": "ppo", "network": "worth", "hyper": hyper}}


def figures_of(report):
    with plot_style():
        return {chart.stem or chart.title: chart.draw() for chart in report.charts()}


def write(folder, report):
    folder.mkdir()
    for name, content in report.files().items():
        (folder / name).write_bytes(content)


def as_sweep(scenarios, costs):
    points = zip(scenarios, costs, strict=True)
    scenarios = [{**results, "name": str(cost), "market": LONG, "point": {"cost": cost}} for results, cost in points]
    sweep = {"setting": "cost", "values": []}
    return as_benchmark(scenarios[0]) | {"scenarios": scenarios, "sweep": sweep, "sweeps": [sweep]}


def as_benchmark(results, count=4):
    scenarios = [{**results, "name": f"{LONG}.csv, cost={place}"} for place in range(count)]
    overall = []
    for agent in results["agents"]:
        middle = {"value": agent["score"], "low": agent["low"], "high": agent["high"]}
        chances = {"cmap-tuned": middle, "planner": middle}
        names = {"name": agent["name"], "label": agent["label"]}
        overall.append({**names, "interquartile_mean": middle, "probability_of_improvement": chances})
    return {
        "scenarios": scenarios,
        "overall": overall,
        "seeds": 3,
        "sweep": None,
        "sweeps": [],
        "command": "",
        "versions": {},
    }


def report_of(results, measured=None, **options):
    """The report of a comparison or a benchmark. Only its CSV files need `measured`."""
    if "scenarios" in results:
        return benchmark_report(results, [measured] * len(results["scenarios"]), **options)
    return comparison_report(results, measured, **options)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    bids = tmp_path_factory.mktemp("data") / "città_bids.csv"
    bids.write_text("station,vms,bid\n" + "".join(f"Long name of station {k},1,0.5\n" for k in range(60)))
    return made_up(
        {"mine": 0.95, ODD: 0.91, LONG: 0.9},
        Scenario.of("VMShare-v0", demand=read_bids(bids)),
        play="sampled",
        shaping=True,
        caveats=["It saw no masks."],
        scores=[[0, 0.8], [12_500_000, 0.9]],
        training={"steps": 9, "seconds": 1.0, "curve": []},
    )


@pytest.fixture(scope="module")
def written(awkward, tmp_path_factory):
    out = tmp_path_factory.mktemp("written")
    results, measured = awkward
    write(out / "comparison", report_of(results, measured))
    write(out / "benchmark", report_of(as_benchmark(results), measured))
    return out


@pytest.mark.parametrize("kind", ["comparison", "benchmark"])
def test_both_write_the_same_files_and_say_how_agents_were_played(written, kind):
    folder = written / kind
    assert {path.name for path in folder.iterdir()} == set(COMPARISON_FILES)
    for name in "report.html", "results.md", "results.tex":
        text = (folder / name).read_text()
        for words in "sampled", "shaping that reads the future", "mine: It saw no masks.", "between agents":
            assert words in text
    page = html.unescape((folder / "report.html").read_text())
    assert "on città_bids.csv</h1>" in page
    assert "Score during training" in page
    with (folder / "scores.csv").open(newline="") as file:
        mine = next(row for row in csv.DictReader(file) if row["agent"] == "mine")
    assert float(mine["return"]) == pytest.approx(float(mine["revenue"]) - 2)


def test_own_agents_are_paired_with_each_other(written, awkward, capsys):
    pairs = json.loads((written / "comparison/results.json").read_text())["differences"]
    assert [(pair["agent"], pair["rival"]) for pair in pairs] == [("mine", ODD), ("mine", LONG), (ODD, LONG)]
    assert [pair["value"] for pair in pairs] == pytest.approx([0.04, 0.05, 0.01])
    report_of(awkward[0]).print()
    printed = capsys.readouterr().out
    for words in "+0.0200 better", "sampled", "shaping":
        assert words in printed
    assert "+0.0400 [" in (written / "comparison/results.md").read_text()


def every_report(results):
    yield report_of(results)
    yield from (report_of(as_benchmark(results, count)) for count in (1, 4, 7))
    yield report_of(as_sweep([results] * 9, range(9)))


def test_the_terminal_shows_one_table_within_100_columns(awkward, capsys):
    for report in every_report(awkward[0]):
        report.print()
        lines = capsys.readouterr().out.splitlines()
        assert sum("───" in line for line in lines) == 1
        assert max(len(line) for line in lines if line.startswith(" ")) <= 100
        assert lines[-1] == report.answer


def test_every_figure_fits_a_column_or_a_page(awkward):
    for report in every_report(awkward[0]):
        with plot_style():
            sizes = [chart.draw().get_size_inches() for chart in report.charts() if chart.stem]
        assert all(width in (3.5, 7.16) and height <= 8.5 for width, height in sizes)


@pytest.mark.parametrize(
    ("shown", "bold"),
    [(None, ["mine", "twin"]), (["planner", "cmap-tuned", "poor"], ["planner"]), (["poor", "stay"], ["stay"])],
)
def test_the_papers_table_has_the_agents_shown_and_the_unbeaten_in_bold(shown, bold):
    results, _ = made_up({"mine": 0.95, "twin": 0.95, "poor": 0.5})
    table = report_of(results, shown=shown).data["table.tex"]
    rows = re.findall(r"raggedright\{\}([\w-]+) & .*?(textbf\{)?([\d.]+)\}? .ci\{([\d.]+), ([\d.]+)\}", table)
    assert [name for name, *_ in rows] == (shown or [*BUILT_IN, "mine", "twin", "poor"])
    assert [name for name, is_bold, *_ in rows if is_bold] == bold
    for name, _, *numbers in rows:
        agent = next(agent for agent in results["agents"] if agent["name"] == name)
        assert numbers == [f"{100 * agent[key]:.2f}" for key in ("score", "low", "high")]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_the_papers_table_fits_two_columns(awkward, size, tmp_path):
    tables = [report_of(as_benchmark(awkward[0], count)).data["table.tex"] for count in (1, 2, 3, 4, 5, 21)]
    preamble = rf"\documentclass[twocolumn,{size}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(
        preamble + r"Table~\ref{tab:vmshare}\clearpage".join(tables) + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    assert "too large" not in done.stdout
    assert [table.count(r"\caption") for table in tables[:5]] == [1] * 5


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(written):
    body = r"\input{comparison/results}\clearpage\input{benchmark/results}"
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + body + r"\end{document}"
    (written / "paper.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=written, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    assert "too large" not in done.stdout


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"mine": 0.95}, ["mine earns 0.95", "beats tuned cMAP by 0.0", "beats planner"]),
        ({"mine": 0.9, "poor": 0.5}, ["mine, the highest of your 2", "ties with tuned cMAP", "trails planner"]),
        ({}, ["planner leads with 0.9", "beats cmap-tuned (the runner-up) by 0.0300"]),
    ],
)
def test_the_answer(own, words):
    sentence = report_of(made_up(own)[0]).answer
    for expected in words:
        assert expected in sentence


def test_a_benchmarks_answer_counts_scenarios():
    sentence = report_of(as_benchmark(made_up({"mine": 0.915})[0])).answer
    assert "tuned cMAP it wins 4, ties 0 and loses 0" in sentence
    assert "built-in agent it wins 0, ties 0 and loses 4" in sentence


def test_an_id_titles_its_own_demand_and_a_stored_recipe_tells_of_shaping():
    results, _ = made_up({"mine": 0.9}, training=released_run())
    assert results["scenario"]["title"] == "VMShare-v0"
    assert [agent["name"] for agent in results["agents"] if agent["shaping"]] == ["mine"]


@pytest.mark.parametrize(("bids", "is_drawn"), [((0, 1), True), ((0, 2), False)])
def test_returns_from_another_market_are_not_drawn(bids, is_drawn):
    tested, trained_on = (Scenario("VMShare-v0", demand={"bids": one}) for one in ((0, 1), bids))
    run = {"scenario": describe(trained_on), "curve": [(1, 5.0), (2, 6.0)]}
    charts = report_of(made_up({"mine": 0.9}, tested, training=run)[0]).charts()
    assert ("Return during training" in [chart.title for chart in charts]) == is_drawn


def test_any_tuned_value_is_shown_as_it_was_given():
    tuning = {"grid": {"cap": [None, True, 2, 0.5, "inf"]}, "chosen": {"cap": None}, "trials": 5}
    report = report_of(made_up({"mine": 0.9}, tuning=tuning)[0])
    assert report.tables()[-1].rows == [["mine", "cap", "None", "None, True, 2, 0.5, inf"]]


def test_an_agent_far_behind_is_named_off_the_scale():
    results, _ = made_up({"mine": 0.935, "poor": 0.2})
    axes = figures_of(report_of(results))["scores"].axes[0]
    low, high = axes.get_xlim()
    assert 0.8 < low < 0.9 < 0.935 < high
    assert axes.get_yticklabels()[-1].get_text() == "poor"
    assert "0.200, off the scale" in [text.get_text() for text in axes.texts]


def test_play_that_was_stored_without_a_timeline_gives_a_report():
    results, measured = made_up({"mine": 0.95}, record=EpisodeTotals(*np.ones((3, EPISODES)), np.ones(1), np.ones(5)))
    assert "mine" not in results["timeline"]["gain"]
    assert len(figures_of(report_of(results))) == 3
    assert b"Scores in detail" in report_of(results | {"timeline": None}, measured).files()["report.html"]


def test_each_agent_keeps_a_colour_of_its_own():
    results, _ = made_up({f"agent {k}": 0.9 + k / 200 for k in range(9)}, scores=[[0, 0.5], [9, 0.9]])
    figures = figures_of(report_of(results))
    scores = figures["scores"].axes[0]
    names = [label.get_text() for label in scores.get_yticklabels()]
    dots = {names[int(line.get_ydata()[0])]: line.get_color() for line in scores.lines if line.get_marker() in "o<"}
    assert len(set(dots.values())) == len(results["agents"])
    sweep = figures_of(report_of(as_sweep([results] * 4, range(4))))["sweep"]
    for figure in figures["Gain over staying put"], figures["Score during training"], sweep:
        legend = figure.axes[0].get_legend() or figure.legends[0]
        labels = [text.get_text().split(" (")[0] for text in legend.texts]
        drawn = {label: line.get_color() for label, line in zip(labels, legend.get_lines(), strict=True)}
        assert drawn.keys() >= {f"agent {k}" for k in range(9)}
        assert all(drawn[name] == dots[name] for name in drawn.keys() & dots.keys())


@pytest.mark.filterwarnings("error:.*layout")
def test_no_tick_labels_collide(awkward):
    results = copy.deepcopy(awkward[0])
    for place, agent in enumerate(results["agents"]):
        score = 0.99991 + place * 1e-6
        agent.update(score=score, low=score - 1e-6, high=score + 1e-6)
    costs = [f"0.0000{place}25" for place in range(20)]
    with plot_style():
        figures = [
            *figures_of(report_of(results)).values(),
            figures_of(report_of(as_benchmark(results, 3)))["scores"],
            figures_of(report_of(as_sweep([results] * 20, costs)))["scores"],
            figures_of(report_of(as_sweep([results] * 20, map(float, costs))))["scores"],
        ]
        for figure in figures:
            FigureCanvasAgg(figure).draw()
            for axes in figure.axes:
                for labels in axes.get_xticklabels(), axes.get_yticklabels():
                    boxes = [label.get_window_extent() for label in labels]
                    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
            assert len(figure.axes[0].get_xticklabels()) >= 2


@pytest.mark.parametrize(
    ("names", "training", "labels"),
    [
        (["fvi", "pretrained"], run_of(), ["fvi", "pretrained"]),
        (["ppo", "pretrained"], released_run(), ["fvi+ppo", "pretrained"]),
        (["ppo"], released_run(fitting=1), ["fvi"]),
        (["ppo"], released_run(fitting=0), ["ppo"]),
        (["ppo"], run_of(algorithm="ppo", network="station"), ["ppo"]),
        (["ppo"], None, ["ppo"]),
        (["ppo"], {"steps": 9, "seconds": 1.0, "curve": []}, ["ppo"]),
        (["ppo", "fvi"], released_run(fitting=1), ["fvi (as ppo)", "fvi"]),
    ],
)
def test_only_our_learners_are_labelled_by_their_method(names, training, labels):
    results, _ = made_up(dict.fromkeys(names, 0.95), training=training)
    assert [agent["name"] for agent in results["agents"]] == [*BUILT_IN, *names]
    assert [agent["label"] for agent in results["agents"]] == [*BUILT_IN, *labels]


@pytest.mark.parametrize(
    ("training", "expected"),
    [(run_of(0), True), (run_of(2), True), (run_of(3), False), (released_run(0, fitting=0), False), (None, False)],
)
def test_regression_on_margins_beyond_the_lookahead_is_disclosed(training, expected):
    results, _ = made_up({"mine": 0.95}, training=training)
    assert results["agents"][-1]["privileged_margins"] is expected


def test_people_read_the_label_and_programs_the_name(tmp_path, capsys):
    fields = {"training": released_run(0), "play": "greedy", "scores": [[0, 0.5], [9, 0.9]], "caveats": ["Odd."]}
    results, measured = made_up({"ppo": 0.95, "pretrained": 0.94}, **fields)
    many = report_of(as_benchmark(results, 2), measured)
    texts = []
    for folder, report in {"one": report_of(results, measured), "many": many}.items():
        write(tmp_path / folder, report)
        report.print()
        texts.append(capsys.readouterr().out)
    for folder in tmp_path / "one", tmp_path / "many":
        texts += [(folder / name).read_text() for name in ("report.html", "results.md", "results.tex")]
        for name in "scores.csv", "episodes.csv":
            lines = csv.DictReader((folder / name).read_text().splitlines())
            assert {line["label"] for line in lines if line["agent"] == "ppo"} == {"fvi+ppo"}
    for text in texts:
        pictures = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', text)]
        words = re.sub(r'base64,[^"]+', "", text).replace(r"\allowbreak{}", "")
        assert not re.search(r"(?<![\w+])ppo\b", " ".join([words, *re.findall(r">([^<]*)</text>", "".join(pictures))]))
        assert "Trained by fitted value iteration, then PPO: fvi+ppo, pretrained." in words
        assert "true margins that the policy cannot see: fvi+ppo, pretrained." in words
    assert all("likeliest action" in text for text in texts[2:])


def test_a_method_that_differs_between_scenarios_is_told_for_each():
    runs = {"0": released_run(), "1": released_run(fitting=1)}
    report = report_of(as_sweep([made_up({"ppo": 0.95}, training=run)[0] for run in runs.values()], runs))
    assert report.tables()[1].rows[-1][0] == "fvi or fvi+ppo"
    assert figures_of(report)["scores"].legends[0].texts[-1].get_text() == "fvi or fvi+ppo"
    assert "1: Trained by fitted value iteration: fvi." in report.notes()


def test_names_and_none_follow_the_numbers_of_a_sweep_at_even_distances():
    report = report_of(as_sweep([made_up({})[0]] * 4, [None, 80, 5, "inf"]))
    axes = figures_of(report)["scores"].axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["5", "80", "None", "inf"]
    assert list(axes.get_xticks()) == [0, 1, 2, 3]


@pytest.mark.parametrize("is_reliable", [True, False])
def test_an_audit_concludes_only_from_an_interval_that_can_be_trusted(is_reliable):
    one = Estimate(1.0, 0.5, 1.5)
    regret = Regret(*one, gainers=0.5, operator_loss=one, best_lie="A lie.")
    fields = {"is_random": True, "is_reliable": is_reliable, "caveats": [], "bidders": [{"bid": 1}]}
    audit = Audit("mine", "puff", bid=regret, request=regret, utility=one, revenue=one, **fields)
    report = audit_report(Scenario("VMShare-v0"), [audit], {"bidders": 9, "draws": 8}, "")
    assert report.answer.startswith("False bids pay" if is_reliable else "False bids were not shown to pay")

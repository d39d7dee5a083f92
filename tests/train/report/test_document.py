import csv
import shutil
import subprocess
import unicodedata
from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from vmshare_train.report.document import Chart, Csv, Detail, Note, Report, Section, Table

NAMES = [
    "[a](b)",
    "![a](b.png)",
    "[a]: b",
    "[95%]: b",
    "[0.1, 0.2](b)",
    "<http://example.com>",
    "http://example.com/a_b",
    "`WWW.example.com`",
    r"\me@example.com",
    '"><b>a</b>',
    "a | b \\| c",
    "{{ 1 + 1 }} &amp;",
    "1e3",
]


def files_with(name, *further):
    """The files of a report that has `name` wherever it takes a text."""
    table = Table(name, [name, "x"], [[name, name]])
    blocks = [table, Note(name), Section(name, [Note(name, "caveat")], is_folded=True), *further]
    files = Report(name, name, blocks, name, {name: name}, {"a.csv": Csv(table.header, table.rows)}).files()
    return {file: content.decode() for file, content in files.items()}


def parsed(page):
    """A page's tags, and its texts."""
    parser = HTMLParser()
    tags, texts = [], []
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, [key for key, _ in attributes]))
    parser.handle_data = texts.append
    parser.feed(page)
    return tags, texts


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_markdown(name):
    tokens = MarkdownIt().enable("table").parse(files_with(name)["results.md"])
    inlines = [token.children for token in tokens if token.children]
    texts = ["".join(token.content for token in inline) for inline in inlines]
    assert texts == [name, name, name, name, "x", name, name, "Notes", "note", name]
    for token in (token for inline in inlines for token in inline):
        assert token.type == "code_inline" or (token.type == "text" and "example.com" not in token.content)


@pytest.mark.parametrize("name", NAMES[-4:])
def test_a_name_stays_text_in_the_page(name):
    tags, texts = parsed(files_with(name, Chart(name, Figure, name))["report.html"])
    plain_tags, plain_texts = parsed(files_with("plain", Chart("plain", Figure, "plain"))["report.html"])
    assert tags == plain_tags
    assert texts == [text.replace("plain", name) for text in plain_texts]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@a"])
def test_a_name_stays_text_in_a_spreadsheet(name):
    assert list(csv.reader(files_with(name)["a.csv"].splitlines())) == [[f"'{name}", "x"], [f"'{name}"] * 2]
    assert Csv(["x"], [[-1.5]]).text() == "x\n-1.5\n"


def test_latex_keeps_different_characters_apart():
    rows = [[chr(code)] for code in (*range(0x21, 0x500), *range(0x2010, 0x2270), 0x57FA) if chr(code).isalpha()]
    rows = [row for row in rows if row[0] not in "µ" and unicodedata.is_normalized("NFC", row[0])]
    lines = files_with("a", Table("", ["sign"], rows))["results.tex"].splitlines()
    cells = [line for line in lines if line.endswith(r"\\") and "&" not in line and line != r"{a} \\"]
    assert len(set(cells)) == len(rows) - 1
    assert r"{[U+57FA]} \\" in cells


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_any_character_compiles_with_pdflatex_and_booktabs_alone(tmp_path):
    rows = [[" ".join(map(chr, range(code, code + 8)))] for code in (*range(0, 0x500, 8), *range(0x2000, 0x2270, 8))]
    tex = files_with(r"[\undefined{a} % $", Table("", ["signs"], rows))["results.tex"]
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tex}\end{{document}}"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "a"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout


def test_each_form_shows_its_detail_and_printing_draws_nothing(capsys):
    sections = [Section("", [Table("", ["x"], [[f"cell{d}"]]), Note(f"note{d}")], d) for d in Detail]
    Report("", "Yes.", [*sections, Chart("", pytest.fail)], "", {}, {}).print()
    files = files_with("a", *sections)
    forms = [
        (capsys.readouterr().out, 0),
        (files["results.md"], 1),
        (files["results.tex"], 1),
        (files["report.html"], 2),
    ]
    assert forms[0][0].endswith("note0\nYes.\n")
    for text, most in forms:
        for detail in range(3):
            assert (f"cell{detail}" in text) == (f"note{detail}" in text) == (detail <= most)

from vmshare_train.io.atomic import write_all_or_none
from vmshare_train.report.comparison import COMPARISON_FILES, comparison_report  # noqa: F401


def write_comparison(out, results, rows, beside=None):
    write_report(out, lambda: comparison_report(results, rows), beside)


def write_report(out, build, beside=None):
    write_all_or_none(out, build().files() | dict(beside or {}))

"""What `compare` and `benchmark` return."""

from typing import Any

from vmshare_train.report.csv_files import score_lines
from vmshare_train.report.results import brief


class Results(dict[str, Any]):
    """The content of results.json, read by key. A console or a notebook shows it as its table and its verdict."""

    def to_frame(self) -> Any:
        """The results as a table.

        Returns:
            A DataFrame with the columns of scores.csv, and a row for each scenario and agent.
        """
        import pandas as pd  # slow to import

        return pd.DataFrame(score_lines(self.get("scenarios", [self])))

    def __repr__(self) -> str:
        table, answer = brief(self)
        return table.plain() + answer

    def _repr_html_(self) -> str:
        table, answer = brief(self)
        return table.html(answer)

"""What `compare` and `benchmark` return."""

from typing import Any

from vmshare_train.report.csv_files import score_lines
from vmshare_train.report.results import brief, merged_notes


class Results(dict[str, Any]):
    """The content of results.json, read by key. A console or a notebook shows it as its table and verdict."""

    def to_frame(self) -> Any:
        """The results as a table.

        Returns:
            A DataFrame with the columns of scores.csv, and a row for each scenario and agent.
        """
        import pandas as pd  # slow to import

        return pd.DataFrame(score_lines(self._scenarios()))

    def __repr__(self) -> str:
        table, answer = brief(self)
        return table.plain() + "\n".join([*self._caveats(), answer])

    def _repr_html_(self) -> str:
        table, answer = brief(self)
        return table.html([*self._caveats(), answer])

    def _scenarios(self) -> list[Any]:
        return self.get("scenarios", [self])

    def _caveats(self) -> list[str]:
        return merged_notes(self._scenarios(), lambda scenario: scenario["caveats"])

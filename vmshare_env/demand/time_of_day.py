"""How the steps of a recorded day lie on the clock."""

import warnings
from datetime import datetime, time
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

_DAY = 86_400


class TimeOfDay(NamedTuple):
    """The clock of a trace."""

    step_seconds: int
    start: int | None = None  # the seconds from midnight to step 0, if the file told them
    zone: str | None = None  # the reader's `timezone`

    @property
    def steps_per_day(self) -> int:
        return _DAY // self.step_seconds

    def step_at(self, moment: Any) -> int:
        """The step of the day in which a time, a datetime or its ISO text falls."""
        clock = self._local(_parsed(moment))
        if self.start is None:
            warnings.warn(
                "the trace does not say when its days start, so step 0 is taken to be midnight: "
                "give step, or read the file with timezone=",
                stacklevel=4,
            )
        seconds = 3600 * clock.hour + 60 * clock.minute + clock.second
        return (seconds - (self.start or 0)) % _DAY // self.step_seconds

    def _local(self, moment: datetime | time) -> datetime | time:
        if moment.tzinfo is None:
            return moment
        if self.zone is None or not isinstance(moment, datetime):
            raise ValueError(
                f"time {moment} names a zone, which needs a date and a trace that was read with timezone=: "
                "give the time on the trace's own clock, without a zone"
            )
        return moment.astimezone(ZoneInfo(self.zone))


def _parsed(moment: Any) -> datetime | time:
    if isinstance(moment, datetime | time) and moment == moment:  # pandas' NaT is a datetime
        return moment
    text = str(moment)
    # Without a colon, a date would be read as its midnight, and a step as an hour.
    if ":" in text:
        for parse in datetime.fromisoformat, time.fromisoformat:
            try:
                return parse(f"0{text}" if text.index(":") == 1 else text)
            except ValueError:
                continue
    raise ValueError(f'time must be a clock time, such as "14:35" or "2024-03-01T14:35", not {moment!r:.80}')

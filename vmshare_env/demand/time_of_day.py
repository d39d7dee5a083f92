"""How the steps of a recorded day lie on the clock."""

import math
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

_HOUR = 3600
_DAY = 24 * _HOUR


class TimeOfDay(NamedTuple):
    """The clock of a trace."""

    step_seconds: int
    start: int | None = None  # the seconds from midnight to step 0, if the file told them
    zone: str | None = None  # the reader's `timezone`

    @property
    def steps_per_day(self) -> int:
        return _DAY // self.step_seconds

    def local(self, moment: Any, before: datetime | time | None) -> datetime | time:
        """A time, a datetime or its ISO text, on the trace's clock. It has a zone if the trace has and it is dated."""
        moment = parsed_time(moment)
        if self.zone and isinstance(moment, datetime):
            if moment.tzinfo is None:
                moment = moment.replace(tzinfo=ZoneInfo(self.zone))
                if isinstance(before, datetime) and moment.timestamp() < before.timestamp():
                    moment = moment.replace(fold=1)  # in an hour that comes twice, the first has passed
            return moment.astimezone(ZoneInfo(self.zone))
        if moment.tzinfo:
            raise ValueError(
                f"time {moment} names a zone, which needs a date and a trace that was read with timezone=: "
                "give the time on the trace's own clock, without a zone"
            )
        return moment

    def step_at(self, moment: datetime | time) -> int:
        """The step of the day in which a `local` time falls."""
        if self.start is None:
            raise ValueError("the trace does not say when its days start: give step, or read its file with timezone=")
        return (_HOUR * moment.hour + 60 * moment.minute + moment.second - self.start) % _DAY // self.step_seconds

    def since(self, before: datetime | time | None, step: int, moment: datetime | time, day: int) -> tuple[int, int]:
        """The days that have begun, and the steps that have really passed, up to the `local` time `moment`.

        They count from `step` of a day of `day` steps, at which the clock showed `before`, if that is known.
        """
        ahead = self.step_at(moment) - step
        hour = min(_HOUR // self.step_seconds, day // 2)
        days = int(ahead < -hour)
        if isinstance(before, datetime) and isinstance(moment, datetime):
            start = timedelta(seconds=self.start or 0)
            days = ((moment - start).date() - (before - start).date()).days
        ahead += days * self.steps_per_day
        old, new = before.utcoffset() if before else None, moment.utcoffset()
        if old is not None and new is not None:
            return days, ahead + math.ceil((old - new).total_seconds() / self.step_seconds)
        # With no zone to tell, a step back of about an hour is the end of summer time, and a shorter one is a delay.
        return days, max(ahead + hour, 1) if -hour <= ahead <= -max(hour / 2, 1) else ahead


def parsed_time(moment: Any) -> datetime | time:
    """A time as it is, or a plain `datetime` or `time` from the ISO text of anything else."""
    if isinstance(moment, time):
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

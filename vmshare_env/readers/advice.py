"""The likeliest fix for a gap or a duplicate."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from vmshare_env.readers.times import Clock

# Between them, the hours at which most of the world's clocks change.
_ZONES = ("Europe/London", "Europe/Rome", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland")


def gap_advice(clock: Clock, slot: int) -> str:
    if any(change > timedelta() for change in _clock_changes(clock, slot)):
        return "clocks skip that hour where summer time begins: set gaps='interpolate'"
    return "set gaps='interpolate' or gaps='zero'"


def duplicate_advice(clock: Clock, slot: int, are_equal: bool) -> str:
    if any(change < timedelta() for change in _clock_changes(clock, slot)):
        return "clocks repeat that hour where summer time ends: set duplicates='mean'"
    if are_equal:
        return "set duplicates='mean' if the rows are copies, or duplicates='sum' if they are parts of one load"
    return "set duplicates='sum' or duplicates='mean', or station_column= if the rows are different stations"


def _clock_changes(clock: Clock, slot: int) -> list[timedelta]:
    """How far each zone's clocks jump at the slot's local time."""
    if not clock.knows_midnight:
        return []
    try:
        local = datetime(1970, 1, 1) + timedelta(seconds=clock.first + int(slot) * clock.interval)
        zones = [ZoneInfo(name) for name in _ZONES]
    except (OverflowError, ZoneInfoNotFoundError):
        return []
    offsets = [(zone.utcoffset(local), zone.utcoffset(local.replace(fold=1))) for zone in zones]
    return [after - before for before, after in offsets if before is not None and after is not None]

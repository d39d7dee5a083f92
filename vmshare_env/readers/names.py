"""What a column's name says: its role, a unit of time, a summary of other stations, or a measure."""

import re
from collections.abc import Sequence
from itertools import product


def joined_keys(*parts: Sequence[str]) -> list[str]:
    """Each way to take one word from each part, in order of preference."""
    return list(map("".join, product(*parts)))


HOUR = 3600
DAY = 86_400
_STATIONS = ("station", "basestation", "bs", "site", "square", "cell", "grid", "tower", "node")
STATION_NAMES = joined_keys(_STATIONS, ["", "id", "name"])
OF_BIDS = {"bid", "bids", "price", "offer", "wtp", "willingness", "valuation"}
OF_COORDINATES = {"latitude", "lat", "longitude", "lon", "lng", "easting", "northing"}
OF_LENGTHS = {"duration", "dur", "length", "elapsed", "dwell", "stay", "lifetime", "runtime"}
OF_ENDS = {"end", "ended", "endtime", "stop", "finish", "until", "departure", "depart", "leave", "exit", "logout"}
_SECONDS_IN = {
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}
_OF_TIME = {"time", "t", "timestamp", "elapsed", "offset", "start", "ending", "beginning", "range", "sim", "utc"}
_LINKS = {"of", "the", "in", "per", "since", "from", "midnight"}
_SUMMARIES = {
    *("total", "totals", "subtotal", "grandtotal", "sum", "overall", "average", "avg", "mean", "median"),
    *("max", "maximum", "min", "minimum", "std", "stdev", "stddev", "totale", "summe", "gesamt"),
}
_OF_SUMMARIES = {"grand", "all", "daily", "hourly", "day", "row", "network", "station", "stations", "sites", "cells"}
_MEASURES = {
    *("load", "traffic", "internet", "demand", "value", "volume", "usage", "throughput", "bytes", "packets"),
    *("requests", "users", "sessions", "latency", "cpu", "memory", "sms", "smsin", "smsout", "call", "calls"),
    *("callin", "callout", "up", "down", "ul", "dl", "uplink", "downlink", "upload", "download", "rx", "tx"),
    *("in", "out", "mb", "gb", "kbps", "mbps", "gbps"),
}


def column_key(name: str) -> str:
    """A column's name without its case, punctuation and unit: "Site ID" is "siteid", "Bid (€)" is "bid"."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def words(name: str) -> list[str]:
    """The runs of letters or digits in lower case: "startTime_2 (h)" holds start, time, 2 and h."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def time_unit(name: str) -> float | None:
    """The seconds in the unit that a time column's name gives."""
    # Neither "hour of the day" nor "slot (15 min)" counts in its last word.
    plain = re.sub(r"\b(of( the)?|\d+) [a-z]+", "", " ".join(words(name)))
    units = [_SECONDS_IN[word] for word in plain.split() if word in _SECONDS_IN]
    return units[-1] if units else None


def names_a_time(name: str) -> bool:
    """Whether the name is like "time_h" or "Hour of day". A bare "S" or "Min" may be anything."""
    parts = set(words(name))
    is_plain = not parts.isdisjoint(_OF_TIME) or any(len(word) > 3 for word in parts & _SECONDS_IN.keys())
    return is_plain and time_unit(name) is not None and parts <= {*_SECONDS_IN, *_OF_TIME, *_LINKS}


def may_be_summary(name: str) -> bool:
    """True of "Max" and of "Total Depot", which may as well be stations."""
    return is_summary(name) or name.casefold() == "all" or not _SUMMARIES.isdisjoint(words(name))


def is_summary(name: str) -> bool:
    """Whether the name can only be that of a total or the like: "Average", "Total load (MB)", "All sites"."""
    parts = set(words(re.sub(r"\(.*\)|\[.*\]", "", name)))
    if parts in ({"max"}, {"min"}, {"all"}):
        return False
    return not parts.isdisjoint({*_SUMMARIES, "all"}) and parts <= _SUMMARIES | _OF_SUMMARIES | _MEASURES | _LINKS


def is_measure(name: str) -> bool:
    """Whether the name says what was measured, and not where: "bytes_down", "Users"."""
    parts = set(words(name))
    return bool(parts) and parts <= _MEASURES

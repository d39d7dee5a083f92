"""Python hears Ctrl-C only between compiled calls, so a long job is cut into pieces."""

WORK = 2**27  # the passes of an innermost loop that one call may make: under a second


def chunks(count: int, work_each: float) -> list[slice]:
    """Cut `count` items into runs that take at most `WORK`, or are one item long."""
    stride = max(1, int(WORK / max(work_each, 1)))
    if count <= stride:
        return [slice(0, count)]
    return [slice(first, min(first + stride, count)) for first in range(0, count, stride)]

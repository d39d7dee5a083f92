"""The x axis of a sweep's figure: numbers at their true distances, and anything else evenly spaced."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from vmshare_train.evaluation.result_types import SweptValue
from vmshare_train.report.ticks import name_ticks, text_width

_LOG_SPAN = 30  # the least ratio of the largest value to the smallest for a logarithmic axis
_WIDTH_PER_TICK = 35  # in points


class SweepAxis:
    """Where each swept value lies. Numbers are in rising order, and names and None follow as they were given."""

    def __init__(self, values: Iterable[SweptValue]) -> None:
        distinct = list(dict.fromkeys(values))
        numbers = sorted(value for value in distinct if isinstance(value, int | float) and not isinstance(value, bool))
        self.values = [*numbers, *(value for value in distinct if value not in numbers)]
        self._is_numeric = len(numbers) == len(distinct)
        self._is_whole = all(isinstance(number, int) for number in numbers)
        self.places = np.array(numbers if self._is_numeric else range(len(distinct)), float)
        self._is_log = self._is_numeric and _suits_logarithms(numbers)

    def label(self, axes: Axes, length: float) -> None:
        """Scale an axis of `length` points, and put a tick at each value, or at round numbers if those would crowd."""
        names = [f"{value:g}" if isinstance(value, float) else str(value) for value in self.values]
        if not self._is_numeric:
            name_ticks(axes, names, length)
            axes.set_xlim(-0.3, len(names) - 0.7)
            return
        if self._is_log:
            axes.set_xscale("log")
            axes.minorticks_off()
        scaled = np.log(self.places) if self._is_log else self.places
        widths = np.array([text_width(name) for name in names])
        needed = (widths[:-1] + widths[1:]) / 2
        if np.all(length * np.diff(scaled) >= needed * np.ptp(scaled)):
            axes.set_xticks(self.places, names)
        elif self._is_log:
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            bins = max(1, int(length / max(_WIDTH_PER_TICK, 1.5 * widths.max())))
            axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=self._is_whole))


def _suits_logarithms(rising: list[float]) -> bool:
    """Whether the numbers span a wide range, and are spaced more evenly by ratio than by difference."""
    if len(rising) < 3 or rising[0] <= 0 or rising[-1] < _LOG_SPAN * rising[0]:
        return False
    ratios = np.diff(np.log(rising))
    differences = np.diff(rising)
    return bool(ratios.max() / ratios.sum() < differences.max() / differences.sum())

"""The rule that all commands share: no value of a flag is dropped."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand


class StrictCommand(TyperCommand):
    """Refuses a flag that takes one value and is given twice, of which Typer would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, times in Counter(given).items():
            if times > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                raise ValueError(f"{flag.opts[0]} is given {times} times, but takes one value: give it once")
        return super().parse_args(ctx, args)

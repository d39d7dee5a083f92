"""Progress bars, on standard error so that results can be piped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress(title: str, total: int, quiet: bool = False) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one more as done, or as many in all as it is given."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True, quiet=quiet), refresh_per_second=2) as bar:
        task = bar.add_task(f"{title:<10}", total=total)
        yield (lambda done=None: bar.advance(task) if done is None else bar.update(task, completed=min(done, total)))

"""What the commands show while they work: progress, tables and one-line messages."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from emgtorch.errors import EmgtorchError, EmgtorchWarning

_T = TypeVar("_T")
_QUIET_S = 2.0  # quicker work needs no line in a log
Say = Callable[[str], None]


def say(message: str) -> None:
    """Tell the user something, apart from the command's output."""
    print(message, file=sys.stderr, flush=True)


def track(items: Sequence[_T], description: str) -> Iterable[_T]:
    """Iterate under a progress bar. In a log, where a bar cannot move, print a line for each tenth."""
    from tqdm import tqdm

    if sys.stderr.isatty():
        yield from tqdm(items, desc=description, leave=False, dynamic_ncols=True)
        return
    began = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if done * 10 // len(items) > (done - 1) * 10 // len(items) and time.monotonic() - began > _QUIET_S:
            print(f"{description}: {done}/{len(items)}", file=sys.stderr, flush=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    """Print a table. Its cells are text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    if title:
        print(title)
    Console(width=None if sys.stdout.isatty() else 160).print(table)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each of emgtorch's warnings once as one line, and turn its errors into a one-line exit."""
    seen: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, EmgtorchWarning) and str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", EmgtorchWarning)
        try:
            yield
        except BrokenPipeError:
            raise SystemExit(1) from None
        except (EmgtorchError, OSError) as error:
            raise SystemExit(f"error: {error}") from None
        except KeyboardInterrupt:
            raise SystemExit(130) from None

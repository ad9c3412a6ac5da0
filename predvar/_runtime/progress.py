"""Progress reports from long loops, and the bar that shows them.

Each thread has one `listener`, which the compiled loops report to as well.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from predvar._core.workspace import listener
from predvar._runtime.errors import import_extra

_SILENT = nullcontext()


def report(stage: str, done: int, total: int) -> None:
    """Tell this thread's listener, if it has one. A total of 0 means that it is not known."""
    if listener.callback is not None:
        listener.callback(stage, done, total)


def is_listening() -> bool:
    """Tell whether anything receives this thread's reports."""
    return listener.callback is not None


@contextmanager
def silence() -> Iterator[None]:
    """Drop the reports of inner loops, where an outer loop reports its own steps."""
    callback = listener.callback
    listener.callback = None
    try:
        yield
    finally:
        listener.callback = callback


def progress_bar(shown: bool) -> AbstractContextManager[None]:
    """Return a context that shows a bar, if one is wanted and none is showing already."""
    return _bar() if shown and listener.callback is None else _SILENT


@contextmanager
def _bar() -> Iterator[None]:
    with import_extra("tqdm.auto", "progress").tqdm(desc="fitting") as bar:

        def show(stage: str, done: int, total: int) -> None:
            # A short loop within a counted stage would only make the bar flicker.
            is_inner_loop = not total and bar.total and bar.n + 1 < bar.total
            if stage != bar.desc and not is_inner_loop:
                bar.set_description_str(stage, refresh=False)
                bar.total = total or None
                bar.reset()
            if stage == bar.desc:
                bar.update(done - bar.n)

        listener.callback = show
        try:
            yield
            if bar.total:
                bar.update(bar.total - bar.n)
        finally:
            listener.callback = None

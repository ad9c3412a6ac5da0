"""Progress reports from long loops, and the bar that shows them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from predvar._core.workspace import listener
from predvar._runtime.errors import import_extra

_SILENT = nullcontext()


def report(stage: str, done: int, total: int) -> None:
    """Tell this thread's listener, if it has one; a total of 0 is unknown."""
    if listener.callback is not None:
        listener.callback(stage, done, total)


def is_listening() -> bool:
    return listener.callback is not None


@contextmanager
def silence() -> Iterator[None]:
    """Keep the steps within a counted one from reporting as well."""
    callback = listener.callback
    listener.callback = None
    try:
        yield
    finally:
        listener.callback = callback


def progress_bar(shown: bool) -> AbstractContextManager[None]:
    return _bar() if shown and listener.callback is None else _SILENT


@contextmanager
def _bar() -> Iterator[None]:
    with import_extra("tqdm.auto", "progress").tqdm(desc="fitting") as bar:

        def show(stage: str, done: int, total: int) -> None:
            # A short loop within a counted stage would only make the bar flicker.
            if stage != bar.desc and (total or not bar.total or bar.n + 1 >= bar.total):
                bar.set_description_str(stage, refresh=False)
                bar.total = total or None
                bar.reset()
            if stage == bar.desc:
                bar.update(done - bar.n)

        listener.callback = show
        try:
            yield
            bar.update((bar.total or bar.n) - bar.n)
        finally:
            listener.callback = None

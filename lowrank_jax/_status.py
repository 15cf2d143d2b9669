"""One line on stderr that says what a long call is doing, in a terminal or in Jupyter."""

import sys
import threading
import time

import tqdm

from ._types import Self

# A call that ends sooner shows nothing.
_DELAY = 2.0
_TICK = 0.25


def is_interactive() -> bool:
    """Whether someone may be watching: stderr is a terminal, or that of a Jupyter kernel."""
    stream = sys.stderr
    in_jupyter = type(stream).__module__.startswith("ipykernel.")
    return in_jupyter or bool(getattr(stream, "isatty", bool)())


class Status:
    """Inside `with`, a thread redraws the line, since compiling and solving hold the caller.

    The line is erased at the end.
    """

    def __init__(self, name: str, at_once: bool = False):
        self._at_once, self._drawn, self._width = at_once, "", 0
        self._name, self._stage = name, ("compiling", None, time.monotonic())
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._redraw)

    def advance(self, stage: str, share: float | None = None) -> None:
        is_new = stage != self._stage[0]
        self._stage = stage, share, time.monotonic() if is_new else self._stage[2]
        if is_new and self._width:
            self._draw(self._line())

    def __enter__(self) -> Self:
        if self._at_once:
            self._draw(self._line())
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        if self._width:
            self._draw("", end="\r")

    def _line(self) -> str:
        stage, share, since = self._stage
        label, seconds = f"{self._name}: {stage}", time.monotonic() - since
        if share is None:
            return f"{label}, {tqdm.tqdm.format_interval(seconds)}"
        layout = "{desc} {percentage:3.0f}% |{bar:20}| {elapsed}, {remaining} left"
        share = round(
            min(max(share, 0.0), 1.0), 4
        )  # less says nothing of the time left
        return tqdm.tqdm.format_meter(
            share, 1, seconds, prefix=label, ascii=" #", bar_format=layout
        )

    def _redraw(self) -> None:
        while not self._done.wait(_TICK if self._width else _DELAY):
            self._draw(self._line())

    def _draw(self, line: str, end: str = "") -> None:
        if line == self._drawn:
            return
        self._drawn, self._width = line, max(self._width, len(line))
        print(f"\r{line:{self._width}}", end=end, file=sys.stderr, flush=True)

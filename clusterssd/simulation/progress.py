"""One progress bar for a whole piece of work, however many simulations it takes."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event
from tqdm import tqdm

COMPILING = "Compiling"
#: The seconds between two lines of a log.
LINE_INTERVAL = 60.0


class Lines(tqdm):
    """In place of the bar, whose every redrawing would stay in a log."""

    def __init__(self) -> None:
        form = "{desc}{n_fmt} of {total_fmt} trials in {elapsed}, and about {remaining} left of this step"
        super().__init__(
            total=0, leave=False, miniters=0, mininterval=LINE_INTERVAL, delay=1e-9, bar_format=form
        )

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:
            print(self, file=sys.stderr, flush=True)


def _can_redraw() -> bool:
    """A notebook is no terminal, but it can."""
    return (
        sys.stderr is not None and sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    )


class Progress(event.Listener):
    """It also hears when Numba compiles. Loading a kernel from the cache is not that."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self.steps = 0
        self.description = ""
        self.bar: tqdm | None = None
        #: The functions that are being compiled, each for the one before it.
        self.compiling = 0

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Progress, (self.shown,)

    @contextmanager
    def task(self) -> Iterator[tqdm]:
        """The bar, which stays until the outermost task ends."""
        if self.bar is not None:
            yield self.bar
            return
        # `disable` is left unset where it can be, so that TQDM_DISABLE has its say.
        if not self.shown:
            self.bar = tqdm(total=0, disable=True)
        elif _can_redraw():
            self.bar = tqdm(total=0, unit="trial", delay=2, miniters=0, leave=False)
        else:
            self.bar = Lines()
        self.steps = 0
        self.description = ""
        try:
            with event.install_listener("numba:compile", self):
                yield self.bar
        finally:
            self.bar.close()
            self.bar = None

    def on_start(self, _: event.Event) -> None:
        self._show_compiling(1)

    def on_end(self, _: event.Event) -> None:
        self._show_compiling(-1)

    def _show_compiling(self, change: int) -> None:
        self.compiling += change
        if self.bar is not None and not self.bar.disable and _can_redraw():
            # Nothing updates the bar while Numba works, so it cannot wait for its delay to pass.
            self.bar.delay = 0
            self.bar.set_description_str(COMPILING if self.compiling > 0 else self.description)

    def step(self, text: str, trials: int = 0) -> None:
        """Say what comes next. How many trials a search needs is known only step by step."""
        if self.bar is not None:
            self.steps += 1
            self.bar.total += trials
            self.description = f"Step {self.steps}, {text}"
            self.bar.set_description(self.description, refresh=False)
            self.bar.update(0)

"""One progress bar for a whole piece of work, however many simulations it takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from tqdm import tqdm

from .._common import watch_compilation

COMPILING = "Compiling for a first run"


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self.steps = 0
        self.description = ""
        self.bar: tqdm | None = None

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Progress, (self.shown,)

    @contextmanager
    def task(self) -> Iterator[tqdm]:
        """The bar, which stays until the outermost task ends."""
        if self.bar is not None:
            yield self.bar
            return
        bar = partial(tqdm, total=0, unit="trial", delay=2, miniters=0)
        # `disable` is left unset where it can be, so that TQDM_DISABLE has its say.
        self.bar = bar(leave=False) if self.shown else bar(disable=True)
        self.steps = 0
        self.description = ""
        try:
            with watch_compilation(self._show_compiling):
                yield self.bar
        finally:
            self.bar.close()
            self.bar = None

    def _show_compiling(self, compiling: bool) -> None:
        if self.bar is not None and not self.bar.disable:
            # Nothing updates the bar while Numba works, so it cannot wait for its delay to pass.
            self.bar.delay = 0
            self.bar.set_description_str(COMPILING if compiling else self.description)

    def step(self, text: str, trials: int = 0) -> None:
        """Say what comes next. How many trials a search needs is known only step by step."""
        if self.bar is not None:
            self.steps += 1
            self.bar.total += trials
            self.description = f"Step {self.steps}, {text}"
            self.bar.set_description(self.description, refresh=False)
            self.bar.update(0)

"""Tables and progress, in a terminal and in Jupyter. Users' text is never read as markup."""

import logging
import sys
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import pandas as pd
import rich.progress
from rich.console import Console

from pymc_twostage.runtime.interrupts import Interrupts

log = logging.getLogger("pymc.twostage")  # under PyMC's logger, so it is silenced with it
MOST_ROWS = 20


def _number(x: float) -> str:
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:#.3g}"


_FORMAT: dict[str, Any] = {"max_rows": MOST_ROWS, "float_format": _number}


def label_index(labels: Sequence[Hashable], name: str = "group") -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def text_table(title: str, table: pd.DataFrame, **options: Any) -> str:
    return f"{title}\n{table.to_string(**(_FORMAT | options))}"


def html_table(title: str, table: pd.DataFrame, **options: Any) -> str:
    body = table.to_html(border=0, escape=True, **(_FORMAT | options))
    return f'<div class="tex2jax_ignore mathjax_ignore">{html_text(title, "b")}{body}</div>'


def html_text(text: str, tag: str = "span") -> str:
    return f'<p class="tex2jax_ignore mathjax_ignore"><{tag}>{escape(text)}</{tag}></p>'


class Progress:
    """One bar for a whole run, which each phase takes over in turn, and its seconds by stage.

    While it is entered it also looks after Ctrl-C, since every long loop reports to it.
    """

    def __init__(self, show: bool) -> None:
        self.show, self.notes = show, list[str]()
        self.title = ""
        self.total = 1
        self.done = 0
        self.shown = 0.0
        self.seconds: dict[str, float] = {}
        self.handle: Any = None  # IPython's display handle
        self.bar: rich.progress.Progress | None = None
        self.interrupts = Interrupts()

    def __enter__(self) -> "Progress":
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if self.show and hasattr(shell, "kernel"):
            self.handle = sys.modules["IPython.display"].display(self, display_id=True)
        elif self.show:
            self.bar = rich.progress.Progress(
                rich.progress.TextColumn("{task.description}", markup=False),
                rich.progress.BarColumn(),
                rich.progress.MofNCompleteColumn(),
                rich.progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                auto_refresh=False,  # its thread would not survive the fork of stage 2
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self.task = self.bar.add_task("")
            self.bar.start()
        self.interrupts.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self._show()
            if self.bar:
                self.bar.stop()
            for note in self.notes:
                log.info(note)
        finally:
            self.interrupts.__exit__(kind)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Count the time towards a stage, less any that is counted for another meanwhile."""
        self.seconds.setdefault(stage, 0.0)
        start, counted = time.perf_counter(), sum(self.seconds.values())
        yield
        meanwhile = sum(self.seconds.values()) - counted
        self.seconds[stage] += time.perf_counter() - start - meanwhile

    def phase(self, title: str, total: int) -> None:
        self.title, self.total, self.done = title, total, 0
        if self.bar:
            self.bar.reset(self.task, total=total, description=title)
        self.advance(0, force=True)

    def retitle(self, title: str) -> None:
        """Say more exactly what the user is waiting for."""
        self.title = title
        if self.bar:
            self.bar.update(self.task, description=title)
        self.advance(0, force=True)

    def note(self, text: str) -> None:
        """Tell the user something, once the bar is out of the way."""
        self.notes.append(text)

    def advance(self, count: int, force: bool = False) -> None:
        self.interrupts.check()
        self.done += count
        if force or time.monotonic() - self.shown > 0.25:
            self._show()

    def _show(self) -> None:
        self.shown = time.monotonic()
        if self.bar:
            self.bar.update(self.task, completed=self.done, refresh=True)
        if self.handle:
            self.handle.update(self)

    def __repr__(self) -> str:
        return f"{self.title} {self.done:,}/{self.total:,}"

    def _repr_html_(self) -> str:
        return f'<progress value="{self.done}" max="{self.total}"></progress> {escape(repr(self))}'

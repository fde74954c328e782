"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from tqdm import tqdm

SECONDS_BEFORE_BAR = 2
LOOK: dict[str, Any] = {"desc": "Tempering", "bar_format": "{desc}: {bar} {elapsed}{postfix}"}


class Stream:
    """The error stream, which may be closed, broken or absent without harm."""

    def __init__(self) -> None:
        self.encoding = getattr(sys.stderr, "encoding", None)

    def write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):
            sys.stderr.write(text)
            sys.stderr.flush()


class Bar:
    _bar: Any = None

    @contextmanager
    def shown(self, wanted: bool) -> Iterator[None]:
        # Not passing disable=False lets TQDM_DISABLE speak.
        options = LOOK | {"file": Stream(), "ncols": 70} | ({} if wanted else {"disable": True})
        with tqdm(
            total=1, delay=SECONDS_BEFORE_BAR, miniters=0, leave=False, **options
        ) as self._bar:
            yield

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update(0)

    def advance(self, first: float, weight: float, goal: float) -> None:
        """Stages raise the weight by roughly equal factors."""
        done = (
            1.0
            if weight == goal
            else (1 + np.log(weight / first)) / (1 + np.log(goal) - np.log(first))
        )
        self._bar.set_postfix_str(f"W = {weight:.3g}", refresh=False)
        self._bar.update(done - self._bar.n)

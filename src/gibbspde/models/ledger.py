"""When a stored call may stand for a new one: the model must show that it is still the same."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gibbspde.models.protocol import Answer, Failure, answered, outcome, same
from gibbspde.models.store import ANSWERED, Call, Store
from gibbspde.tools.arrays import Array
from gibbspde.tools.labels import Labels, labelled, labels_of
from gibbspde.tools.storage import PathLike

# Calls that were made elsewhere may have been printed with few digits.
ROUNDING_OF_IMPORTS = 1e-3
# A difference of up to so many times that between two fresh calls is the solver's own noise.
NOISE_MARGIN = 10
# The first, a middle and the last call with readings.
WITNESSES = [
    f"{ANSWERED} ORDER BY id LIMIT 1",
    f"{ANSWERED} AND id > (SELECT max(id) / 2 FROM calls) ORDER BY id LIMIT 1",
    f"{ANSWERED} ORDER BY id DESC LIMIT 1",
]

Repeat = Callable[[Array], Sequence[Answer]]  # calls the model itself at points (n, M)


class Ledger:
    """A store as one model uses it."""

    def __init__(self, path: PathLike, model: Any) -> None:
        self.store, self._model = Store(path), model
        self._code = ""  # the model's fingerprint
        self._trusted: set[str] = set()  # the fingerprints whose calls the model has reproduced
        self._labels: Labels = ()  # the model's, which calls that were made elsewhere lack

    def recall(self, points: Array, repeat: Repeat) -> list[Answer | None]:
        """The stored answers; None where the model must be called."""
        self._code = self._code or self._model.fingerprint(points)
        if self.store.unsaved:
            self.store.add([], self._code)
        found = list(map(self._usable, calls := self.store.find(points)))
        complete = all(answer is not None for answer in found)
        complete &= not any(call.imported for call in calls if call)
        if not (complete and self.store.code() == self._code) and self.check(repeat):
            return [self._usable(call) for call in self.store.find(points)]
        return found

    def everything(self) -> list[Call]:
        pairs = ((call, self._usable(call)) for call in self.store.select("1 ORDER BY id"))
        return [call._replace(answer=answer) for call, answer in pairs if answer is not None]

    def keep(self, points: Array, answers: Sequence[Answer], repeat: Repeat) -> None:
        with suppress(OSError):  # adding then fails too, but holds on to the calls
            self.check(repeat)  # another run may have written meanwhile
        self.store.add(list(map(Call, points, answers)), self._code)

    def adopt(self, points: Array, readings: Array) -> None:
        """Calls that were made elsewhere. The next use of the store repeats the last of them."""
        for point, row, known in zip(points, readings, self.store.find(points), strict=True):
            if known and answered(known.answer) and not _agree(row, known._replace(imported=True)):
                raise ValueError(
                    f"the store {self.store.path} holds other readings at the parameter "
                    f"{point.tolist()}. Nothing was added"
                )
        calls = [Call(*pair, imported=True) for pair in zip(points, readings, strict=True)]
        self.store.add(calls, f"imported {uuid.uuid4().hex}")

    def check(self, repeat: Repeat, anew: bool = False) -> bool:
        """Repeat a few stored calls, unless that was done before; refuse another model's store.

        A fingerprint sees no input file, so one call is repeated even if it is unchanged.
        """
        if anew or not self._code:
            self._code, self._trusted = self._model.fingerprint(np.empty((0, 0))), set()
        if (writer := self.store.code()) in self._trusted:
            return False
        conditions = WITNESSES[:1] if writer == self._code else WITNESSES
        witnesses = {c.point.tobytes(): c for where in conditions for c in self.store.select(where)}
        self._compare(list(witnesses.values()), repeat)
        self._model.has_answered |= bool(witnesses)
        # A failure that does not recur was not the parameter's fault, but a licence server's, say.
        retried = []
        for failed in self.store.select("outcome = 'failed' ORDER BY id DESC LIMIT 1"):
            (answer,) = repeat(failed.point[None])
            if answered(answer):
                self.store.forget_failures()
                retried.append(Call(failed.point, answer))
        self.store.add(retried, self._code)  # also shows a full disk before more calls are paid for
        self._trusted |= {self._code, writer} if witnesses else {self._code}
        return True

    def _compare(self, witnesses: list[Call], repeat: Repeat) -> None:
        answers = repeat(np.array([call.point for call in witnesses])) if witnesses else []
        for call, answer in zip(witnesses, answers, strict=True):
            self._labels = labels_of(answer) or self._labels
            if outcome(answer) == "timed out" or _agree(answer, call):
                continue
            gap = _gap(answer, call.answer)
            if np.isfinite(gap) and gap <= NOISE_MARGIN * _gap(answer, *repeat(call.point[None])):
                continue
            raise ValueError(
                f"the store {self.store.path} belongs to another model: {_change(answer, call)}"
            )

    def _usable(self, call: Call | None) -> Answer | None:
        """A call that timed out is tried again under a longer timeout."""
        answer = call.answer if call else None
        if isinstance(answer, Failure) and answer.timeout:
            return answer if answer.timeout >= (self._model.timeout or np.inf) else None
        imported = call and call.imported and isinstance(answer, np.ndarray)
        return labelled(answer, self._labels) if imported else answer  # type: ignore[arg-type]


def _change(answer: Answer, call: Call) -> str:
    gap, place = _gap(answer, call.answer), f"at the parameter {call.point.tolist()}"
    text = f"{place} the readings differ by {gap:.2g} from those that were "
    if not np.isfinite(gap):
        text = f"{place} this one fails, or gives more or fewer readings than were "
    text += "added" if call.imported else "stored"
    text += (
        ". It is untouched; give another path, to which add_calls can bring calls that you trust"
    )
    return f"{text}. Now, {answer.reason}" if isinstance(answer, Failure) else text


def _agree(answer: Answer, call: Call) -> bool:
    if isinstance(answer, Failure) or isinstance(call.answer, Failure):
        return False
    if call.imported:
        return _gap(answer, call.answer) <= ROUNDING_OF_IMPORTS * _gap(call.answer, 0 * call.answer)
    return same(answer, call.answer)


def _gap(first: Answer, second: Answer) -> float:
    """The largest difference; NaN unless both have readings, and at the same places."""
    if isinstance(first, Failure) or isinstance(second, Failure):
        return np.nan
    if not np.array_equal(finite := np.isfinite(first), np.isfinite(second)):
        return np.nan
    return float(np.abs(first[finite] - second[finite]).max(initial=0))

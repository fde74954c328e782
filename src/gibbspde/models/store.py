"""The SQLite file in which a black box keeps its calls. Each is committed before the run goes on."""

import json
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gibbspde.models.protocol import Answer, Failure, answered, outcome
from gibbspde.tools.arrays import Array
from gibbspde.tools.errors import announce
from gibbspde.tools.storage import PathLike

FORMAT, VERSION = "gibbspde store", 1
SECONDS_FOR_ANOTHER_WRITER = 600
ANSWERED, UNANSWERED = "outcome IN ('ok', 'incomplete')", "outcome IN ('failed', 'timed out')"
SCHEMA = [
    "CREATE TABLE about (format TEXT, version INTEGER, code TEXT)",
    f"INSERT INTO about VALUES ('{FORMAT}', {VERSION}, '')",
    "CREATE TABLE calls (id INTEGER PRIMARY KEY, point BLOB UNIQUE, outcome TEXT, details TEXT, "
    "readings BLOB, checksum INTEGER)",
    f"CREATE INDEX answered ON calls (id) WHERE {ANSWERED}",
]
# Sound readings are never overwritten. Any other row makes way for a later attempt.
INSERT = (
    "INSERT INTO calls VALUES (NULL, ?1, ?2, ?3, ?4, ?5) ON CONFLICT (point) DO UPDATE "
    "SET outcome = ?2, details = ?3, readings = ?4, checksum = ?5 "
    f"WHERE {UNANSWERED} OR checksum != crc(point, outcome, details, readings)"
)


class Call(NamedTuple):
    point: Array
    answer: Answer
    imported: bool = False


class Store:
    """Holds no connection between uses, so it may be pickled, forked and shared by threads."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()  # a simulator may change the working folder
        self.unsaved: list[Call] = []
        self._examined = False

    def code(self) -> str:
        """The fingerprint of the model that wrote last."""
        with self._open() as database:
            return database.execute("SELECT code FROM about").fetchone()[0]

    def select(self, condition: str) -> list[Call]:
        with self._open() as database:
            return self._select(database, condition)

    def find(self, points: Array) -> list[Call | None]:
        with self._open() as database:
            self._refuse_other_shapes(database, [Call(point, Failure("")) for point in points[:1]])
            found = (self._select(database, "point = ?", _bytes(point)) for point in points)
            return [calls[0] if calls else None for calls in found]

    def add(self, calls: Sequence[Call], code: str) -> None:
        """Calls that the disk does not take wait in memory, and in a copy elsewhere."""
        calls, self.unsaved = [*self.unsaved, *calls], []
        try:
            self._insert(calls, code)
        except OSError as error:
            self.unsaved += calls
            if calls:
                error.add_note(
                    f"{len(calls)} new calls will be saved when this model is next used."
                )
                with suppress(OSError):
                    spare = Store(Path(tempfile.mkdtemp(prefix="gibbspde-")) / self.path.name)
                    Store._insert(spare, calls, code)
                    error.add_note(f"The store {spare.path} has them too, for add_calls.")
            raise

    def forget_failures(self) -> None:
        with self._open(writing=True) as database:
            database.execute("DELETE FROM calls WHERE outcome = 'failed'")

    def _insert(self, calls: Sequence[Call], code: str) -> None:
        with self._open(writing=True) as database:
            self._refuse_other_shapes(database, calls)
            database.execute("REPLACE INTO about (rowid, format, version, code) VALUES (1, ?, ?, ?)",
                             (FORMAT, VERSION, code))  # fmt: skip
            database.create_function("crc", 4, _checksum)
            database.executemany(INSERT, map(_encode, calls))

    def _select(self, database: sqlite3.Connection, condition: str, *values: Any) -> list[Call]:
        columns = "point, outcome, details, readings, checksum"
        rows = database.execute(f"SELECT {columns} FROM calls WHERE {condition}", values).fetchall()
        sound = [_decode(*row) for *row, checksum in rows if _checksum(*row) == checksum]
        if len(sound) < len(rows):
            announce(
                [f"{len(rows) - len(sound)} calls in {self.path} are damaged, and were ignored"]
            )
        return sound

    def _refuse_other_shapes(self, database: sqlite3.Connection, calls: Sequence[Call]) -> None:
        for known in self._select(database, f"{ANSWERED} LIMIT 1"):
            for point, answer, _ in calls:
                if len(point) != len(known.point):
                    raise ValueError(
                        f"the store {self.path} belongs to a model of {len(known.point)} "
                        f"parameters, not {len(point)}; give another path to start anew"
                    )
                shapes = np.shape(answer), np.shape(known.answer)  # type: ignore[arg-type]
                if answered(answer) and shapes[0] != shapes[1]:
                    raise ValueError(
                        f"the readings at the parameter {point.tolist()} have shape {shapes[0]}, "
                        f"but those in {self.path} {shapes[1]}. If the solver stopped early, pad "
                        "them with NaN"
                    )

    @contextmanager
    def _open(self, writing: bool = False) -> Iterator[sqlite3.Connection]:
        """One transaction. SQLite's default journal, unlike its faster log, works on shared disks."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the folder of the store {self.path} does not exist")
        try:
            connection = sqlite3.connect(
                self.path, SECONDS_FOR_ANOTHER_WRITER, isolation_level=None
            )
            with closing(connection) as database:
                database.text_factory = lambda text: text.decode(errors="replace")
                empty = not database.execute("PRAGMA schema_version").fetchone()[0]
                database.execute("BEGIN IMMEDIATE" if writing or empty else "BEGIN")
                self._examine(database)
                yield database
                database.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            cause = getattr(error, "sqlite_errorname", "")
            if cause.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT", "SQLITE_ERROR")):
                raise self._unreadable(str(error)) from error
            raise OSError(
                f"cannot use the store {self.path}: {error}. Its calls are safe"
            ) from error

    def _examine(self, database: sqlite3.Connection) -> None:
        if not database.execute("SELECT name FROM sqlite_master").fetchall():
            for statement in SCHEMA:
                database.execute(statement)
        about = database.execute("SELECT format, version FROM about").fetchone()
        if about is None or about[0] != FORMAT or not isinstance(about[1], int):
            raise self._unreadable("it does not name the format")
        if about[1] > VERSION:
            raise ValueError(
                f"{self.path} has format version {about[1]}, newer than the {VERSION} that this "
                "gibbspde reads; upgrade gibbspde"
            )
        if not self._examined:  # writing to a damaged file would harm what is left
            if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self._unreadable(verdict.splitlines()[-1])
            self._examined = True

    def _unreadable(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.path} is not a gibbspde store, or a damaged one ({cause}). It was left "
            "untouched; the command .recover of the program sqlite3 saves what can be saved"
        )


def _bytes(numbers: Array) -> bytes:
    return (numbers + 0.0).astype("<f8").tobytes()  # the sum makes −0 and 0 one key


def _checksum(*fields: Any) -> int:
    return zlib.crc32(b"".join(f if isinstance(f, bytes) else str(f).encode() for f in fields))


def _encode(call: Call) -> tuple[Any, ...]:
    if isinstance(answer := call.answer, Failure):
        details, readings = vars(answer), b""
    else:
        details, readings = {"shape": answer.shape, "imported": call.imported}, _bytes(answer)
    row = _bytes(call.point), outcome(answer), json.dumps(details), readings
    return *row, _checksum(*row)


def _decode(point: bytes, _: str, text: str, readings: bytes) -> Call:
    details, parameters = json.loads(text), np.frombuffer(point, "<f8")
    if "reason" in details:
        return Call(parameters, Failure(**details))
    answer = np.frombuffer(readings, "<f8").reshape(details["shape"])
    return Call(parameters, answer, details["imported"])

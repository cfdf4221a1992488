"""A study's file: an SQLite database that holds only numbers and JSON text."""

import contextlib
import json
import math
import os
import socket
import sqlite3
import uuid
import weakref
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..._backend.warning import warn
from ..._engine.storage.archive import as_path
from .space import Codes

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"GOst")
_LOCK_SECONDS = 120
_TABLES = (
    "CREATE TABLE study (body TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE trials (number INTEGER PRIMARY KEY, revision INTEGER NOT NULL,"
    " body TEXT NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE INDEX by_revision ON trials (revision)",
)
_open_stores: "weakref.WeakValueDictionary[str, Store]" = weakref.WeakValueDictionary()


class Row(NamedTuple):
    """A trial as it is kept. `state` is "queued", "pending", "done" or "failed"."""

    number: int
    codes: Codes
    state: str
    value: float = math.nan
    holder: str | None = None
    """The `Store.name` of the study that a pending trial was handed to."""

    @property
    def told(self) -> bool:
        return self.state in ("done", "failed")

    def with_result(self, value: float) -> "Row":
        return Row(self.number, self.codes, "failed" if math.isnan(value) else "done", value)


class _Damaged(Exception):
    pass


class Store:
    """Opens the file for each transaction, so there is nothing to close and a fork is harmless."""

    def __init__(
        self, path: str | os.PathLike[str], space: dict[str, Any], seed: list[int]
    ) -> None:
        self.path = as_path("path", path)
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder. Give the study a file in it.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        found_empty = self.path.exists() and self.path.stat().st_size == 0
        self._token = uuid.uuid4().hex
        _open_stores[self._token] = self
        with self._connect(write=False, create=True) as db:
            blank = self._is_blank(db)
        # SQLite will not wait to turn a read into a write, so this is a transaction of its own.
        with self._connect(write=blank) as db:
            if blank and self._is_blank(db):
                _create(db, {"id": self._token, "space": space, "seed": seed})
            self._header = self._check(db)
        if found_empty and self._header["id"] == self._token:
            warn(
                f"{self.path} was empty (0 bytes), so a new study begins in it. If it should hold "
                "trials, a copy or a sync of it was cut short: restore it from its source."
            )
        self._require_space(self._header["space"], space)
        self.seed: list[int] = self._header["seed"]

    @property
    def name(self) -> str:
        return f"{self._token} {os.getpid()} {socket.gethostname()}"

    @contextlib.contextmanager
    def transaction(self, write: bool, seen: int) -> Iterator["Transaction"]:
        """Lock the file, and commit unless the block raises. The caller has `seen` a revision."""
        with self._connect(write) as db:
            transaction = Transaction(db)
            if _header(db) != self._header or transaction.revision < seen:
                raise ValueError(
                    f"{self.path} has been replaced since this study opened it. It was left as it "
                    "is. Open it with a new Study."
                )
            yield transaction

    @contextlib.contextmanager
    def _connect(self, write: bool, create: bool = False) -> Iterator[sqlite3.Connection]:
        uri = f"{_as_uri(self.path)}?mode={'rwc' if create else 'rw'}"
        try:
            db = sqlite3.connect(uri, uri=True, timeout=_LOCK_SECONDS, isolation_level=None)
            # Closing without a commit rolls back.
            with contextlib.closing(db):
                db.text_factory = bytes
                # Under the default, FULL, a power cut can still undo the latest commit.
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield db
                db.execute("COMMIT")
        except (sqlite3.DatabaseError, _Damaged, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise ValueError(
                    f"{self.path} is damaged, or is not a study ({error}). It was left as it is. "
                    "Restore it from a copy, or give another path."
                ) from error
            advice = "Check that the file and its folder exist and are writable"
            if code == sqlite3.SQLITE_BUSY:
                advice = "Close the program that holds it"
            raise OSError(
                f"Cannot use the study at {self.path}: {error}. Nothing was changed. {advice}, "
                "and then repeat the call."
            ) from error

    def _is_blank(self, db: sqlite3.Connection) -> bool:
        # Reading takes the lock, and rolls back a beginning that was cut short by a kill.
        db.execute("PRAGMA schema_version")
        return self.path.stat().st_size == 0

    def _check(self, db: sqlite3.Connection) -> dict[str, Any]:
        """Check the whole file, and return its header."""
        if _scalar(db, "PRAGMA application_id") != _APPLICATION_ID:
            raise _Damaged("it lacks a study's mark")
        version = _scalar(db, "PRAGMA user_version")
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, but this release reads version "
                f"{FORMAT_VERSION}. It was left as it is. Upgrade globopt_jax."
            )
        if _scalar(db, "PRAGMA integrity_check") != b"ok":
            raise _Damaged("SQLite's integrity check failed")
        if _scalar(db, "SELECT count(*) != coalesce(max(number) + 1, 0) FROM trials"):
            raise _Damaged("some trials are missing")
        return _header(db)

    def _require_space(self, stored: dict[str, Any], given: dict[str, Any]) -> None:
        def show(description: list[Any] | None) -> str:
            if description is None:
                return "absent"
            return f"{description[0]}({', '.join(map(str, description[1:]))})"

        for name in sorted({*stored, *given}):
            if stored.get(name) != given.get(name):
                raise ValueError(
                    f"{self.path} holds a study of another space: {name!r} is "
                    f"{show(stored.get(name))} there, but {show(given.get(name))} here. It was "
                    "left as it is. Use the same space, or give another path."
                )


class Transaction:
    """The trials under a lock. Each write marks its rows with the next revision."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self.revision: int = _scalar(db, "SELECT coalesce(max(revision), 0) FROM trials")

    def since(self, revision: int) -> list[Row]:
        """Return the rows written after a revision, in order of number."""
        query = "SELECT body, checksum FROM trials WHERE revision > ?"
        bodies = sorted(_unseal(*sealed) for sealed in self._db.execute(query, (revision,)))
        return [
            Row(number, tuple(codes), state, math.nan if value is None else value, holder)
            for number, codes, state, value, holder in bodies
        ]

    def write(self, rows: Iterable[Row]) -> None:
        revision = self.revision + 1
        for row in rows:
            body = row._replace(value=row.value if row.state == "done" else None)  # type: ignore[arg-type]
            self._db.execute(
                "INSERT OR REPLACE INTO trials VALUES (?, ?, ?, ?)",
                (row.number, revision, *_seal(body)),
            )
            self.revision = revision


def is_alive(holder: str) -> bool:
    """Whether the study that holds a trial is known to be running still."""
    token, pid, host = holder.split(" ", 2)
    if host != socket.gethostname():
        return False
    if int(pid) == os.getpid():
        return token in _open_stores
    if os.name != "posix":
        return False
    try:
        os.kill(int(pid), 0)  # Signal 0 only tests that the process exists.
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _as_uri(path: Path) -> str:
    """SQLite refuses a host in a URI, so the server of a UNC path goes in the path part."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def _create(db: sqlite3.Connection, header: dict[str, Any]) -> None:
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    for statement in _TABLES:
        db.execute(statement)
    db.execute("INSERT INTO study VALUES (?, ?)", _seal(header))


def _header(db: sqlite3.Connection) -> dict[str, Any]:
    records = db.execute("SELECT body, checksum FROM study").fetchall()
    if len(records) != 1:
        raise _Damaged("its header is missing")
    return _unseal(*records[0])  # type: ignore[no-any-return]


def _scalar(db: sqlite3.Connection, query: str) -> Any:
    return db.execute(query).fetchone()[0]


def _seal(data: Any) -> tuple[str, int]:
    """Add a checksum, since SQLite checks the structure of its pages but not what they hold."""
    body = json.dumps(data, allow_nan=False)
    return body, zlib.crc32(body.encode())


def _unseal(body: Any, checksum: Any) -> Any:
    if not isinstance(body, bytes) or zlib.crc32(body) != checksum:
        raise _Damaged("a record fails its checksum")
    return json.loads(body)

"""A study's table of trials, kept in step with its file if it has one."""

import contextlib
import os
import threading
from collections.abc import Iterable, Iterator

import jax

from ..._backend.memory import size_of
from ..._backend.warning import warn
from .kept_state import Packed, PyTree, pack
from .row import Row
from .space import Codes, Space
from .store import Header, Store, Transaction, is_alive
from .stored_space import Codec, Description, Mismatch, widen

# A larger state would hold up the sweep each time that a trial is the best so far.
_MAX_STORED_STATE_BYTES = 2**28


class Changes(dict[int, Row]):
    """The rows to write, by number, and perhaps a new best trial's number and final state."""

    best: tuple[int, PyTree] | None = None


class Ledger:
    """The trials of a study, in memory.

    Attributes:
        rows: The trials by number. Use it only inside `editing`.
        known: The same by their codes.
        best: The number and final state of the last trial here that was the best so far.
    """

    holder: str | None = None

    def __init__(self) -> None:
        self.rows: dict[int, Row] = {}
        self.known: dict[Codes, Row] = {}
        self.best: tuple[int, PyTree] | None = None
        self._lock = threading.RLock()

    @contextlib.contextmanager
    def editing(self, write: bool = True) -> Iterator[Changes]:
        """Bring `rows` up to date, and then apply the changes: all of them, or none."""
        with self._lock:
            changes = Changes()
            yield changes
            self._apply(changes.values())
            self.best = changes.best or self.best

    def read(self) -> list[Row]:
        with self.editing(write=False):
            return list(self.rows.values())

    def inside(self) -> list[Row]:
        """Return the trials in the study's own space. Use it only inside `editing`."""
        return [row for row in self.rows.values() if row.outside is None]

    def unclaimed(self) -> list[Row]:
        """Return the trials that are queued, or whose asker has died."""
        rows = self.inside()
        holders = {row.holder for row in rows if row.holder is not None}
        dead = {name for name in holders if not is_alive(name)}
        return [row for row in rows if row.state == "queued" or row.holder in dead]

    def stored_state(self, number: int) -> Packed | None:
        """Return the final state of a trial, if a file has it."""
        return None

    def _apply(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self.rows[row.number] = row
            if row.outside is None:
                self.known[row.codes] = row


class StoredLedger(Ledger):
    """The trials of a file, which other studies may add to or widen at any time."""

    def __init__(self, store: Store, header: Header, space: Space, own: Description) -> None:
        super().__init__()
        self.store, self._header, self._space, self._own = store, header, space, own
        self._revision = 0

    @property
    def holder(self) -> str:  # type: ignore[override]
        return self.store.name

    @contextlib.contextmanager
    def editing(self, write: bool = True) -> Iterator[Changes]:
        with self._lock:
            with super().editing() as changes, self.store.transaction(write) as transaction:
                codec = self._codec(transaction)
                self._apply(transaction.since(self._revision, codec))
                self._revision = transaction.revision
                yield changes
                transaction.write(changes.values(), codec)
                if changes.best and _is_small(changes.best[1]):
                    transaction.write_state(changes.best[0], pack(changes.best[1]))
            # In this order, an interrupt can only make the next call read the changes again.
            self._revision = transaction.revision

    def stored_state(self, number: int) -> Packed | None:
        with self.store.transaction(write=False) as transaction:
            self._codec(transaction)
            return transaction.read_state(number)

    def _codec(self, transaction: Transaction) -> Codec:
        """Raise unless the file is still this study's, with no fewer trials or options."""
        header = transaction.header
        if header["id"] == self._header["id"] and transaction.revision >= self._revision:
            with contextlib.suppress(Mismatch):
                if header["space"] != self._header["space"]:
                    widen(self._header["space"], header["space"])
                    self._header = header
                return Codec(self._space, self._own, header["space"])
        raise ValueError(
            f"{self.store.path} has been replaced since this study opened it. It was left as it "
            "is. Open it with a new Study."
        )


def _is_small(state: PyTree) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(state) if isinstance(leaf, jax.Array)]
    return size_of(arrays) <= _MAX_STORED_STATE_BYTES


def admit(store: Store, given: Description, seed: list[int], direction: str | None) -> Header:
    """Make a file, or check that a study may carry on in it and widen it. Return its header."""
    store.create_if_missing(given, seed, direction or "minimize")
    header = store.check()
    if direction not in (None, header["direction"]):
        raise ValueError(
            f"{store.path} holds a study with direction={header['direction']!r}, not "
            f"{direction!r}. It was left as it is. Leave out direction, or give another path."
        )
    try:
        space = widen(header["space"], given)
        # A file that may only be read can still be opened with the space that it has.
        unwidened = all(space[n]["values"] == e["values"] for n, e in header["space"].items())
        if space != header["space"] and (os.access(store.path, os.W_OK) or not unwidened):
            _warn_of_namesakes(header["space"], space)
            return store.revise_space(lambda stored: widen(stored, given))
    except Mismatch as error:
        raise ValueError(
            f"{store.path} holds a study of another space: {error}. It was left as it is. A space "
            "may only grow: by wider ranges, more options, and parameters for the new options. "
            "Study.open(path).space shows the stored one. For any other, give another path."
        ) from None
    return header


def _warn_of_namesakes(old: Description, new: Description) -> None:
    for name, entry in old.items():
        added = new[name]["values"][len(entry["values"]) :]
        if shared := [text for text in added if text in entry["values"]]:
            warn(
                f"{name!r} has a new option with the same name as a stored one: {shared[0]}. The "
                "stored trials are taken to have used those that come first in the list."
            )

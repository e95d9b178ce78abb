"""Keeps a second process out of a folder's results."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from incrsyn.errors import InputError


@contextmanager
def held(path: Path, refusal: InputError) -> Iterator[None]:
    """Holds the file's lock, or raises the refusal.

    SQLite's lock is the standard library's only portable one, and the system frees it however its process ends.
    """
    with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as connection:
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            # A file system without locks is no reason to refuse the work.
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise refusal from None
        yield

"""The service's folder: its saved state, its log, and a lock against a second service."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from rsr_pyomo.errors import InputError
from rsr_pyomo.storage import FORMAT, json_ready

LOG_BYTES, OLD_LOGS = 20_000_000, 9


class Journal:
    """The folder of one service, which stays locked until `close`."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.state, self.log = folder / "state.json", folder / "log.jsonl"
        # SQLite's lock works on every system, and ends with the process however that ends.
        try:
            self._lock = sqlite3.connect(folder / "lock", timeout=0)
        except sqlite3.Error as error:
            raise InputError(f"Cannot write in {folder}: {error}.") from error
        try:
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            self._lock.close()
            raise InputError(f"Another service is using {folder} ({error}).") from error

    def add(self, record: Mapping[str, object]) -> None:
        """Append a line to the log, after any that a power cut left unfinished."""
        if self.log.exists() and self.log.stat().st_size > LOG_BYTES:
            names = [self.log, *(self.log.with_name(f"log.{k + 1}.jsonl") for k in range(OLD_LOGS))]
            for k in reversed(range(OLD_LOGS)):
                if names[k].exists():
                    names[k].replace(names[k + 1])
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        line = json.dumps(json_ready({"format": FORMAT, "time": now, **record})) + "\n"
        with self.log.open("ab+") as log:
            if log.tell():
                log.seek(-1, os.SEEK_END)
                line = line if log.read(1) == b"\n" else "\n" + line
            log.write(line.encode())

    def close(self) -> None:
        self._lock.close()

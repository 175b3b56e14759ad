"""Claims on a directory, which hold also where file locks are local to a node or do not work.

A claim is a file that names its holder, who touches it every few seconds. A holder on this host is
dead if its process is. One on another host is dead if its file has not been touched for a while.
"""

import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path
from typing import Any

import psutil

from ..errors import RunError

BEAT = 2.0  # seconds between a holder's signs of life
SILENCE = 30.0  # seconds without any, after which a holder on another host counts as dead
POLL = 0.1

log = logging.getLogger("pmsim")


class Holder(Enum):
    ALIVE = "alive"
    DEAD = "dead"
    UNKNOWN = "on another host, and not yet watched for long enough"


class Presence:
    """A new file that shows, until it is removed, that this process is at work."""

    def __init__(self, path: Path, **facts: Any) -> None:
        """Create the file. Raises `FileExistsError` if another process was first."""
        self.path = path
        self._facts = {"token": uuid.uuid4().hex, **facts}
        me = {"host": socket.gethostname(), "pid": os.getpid(), "born": _birth(os.getpid())}
        with path.open("x") as file:
            try:
                file.write(json.dumps(self._facts | me))
                file.flush()
            except OSError:
                path.unlink()
                raise
        self._over = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _beat(self) -> None:
        while not self._over.wait(BEAT):
            with suppress(OSError):
                os.utime(self.path)

    @property
    def is_ours(self) -> bool:
        """False if another process has taken this one for dead."""
        return facts_in(self.path).get("token") == self._facts["token"]

    def remove(self) -> None:
        self._over.set()
        self._heart.join()
        if self.is_ours:
            self.path.unlink(missing_ok=True)

    def abandon(self) -> None:
        """Leave the file behind, as that of a dead holder."""
        self._over.set()
        with suppress(OSError):
            self.path.write_text(json.dumps(self._facts | {"abandoned": True}))


class Watch:
    """Tells living holders from dead ones, by looking at their files again and again."""

    def __init__(self) -> None:
        self._seen: dict[tuple[Path, Any], tuple[int, float, bool]] = {}

    def holder_of(self, path: Path) -> Holder:
        try:
            with path.open("rb") as file:  # opening a file makes NFS ask its server
                touched = os.fstat(file.fileno()).st_mtime_ns
        except FileNotFoundError:
            return Holder.DEAD
        facts = facts_in(path)
        if facts.get("abandoned"):
            return Holder.DEAD
        if facts.get("host") == socket.gethostname():
            born = _birth(facts["pid"])
            if born is None or abs(born - facts["born"]) > BEAT:
                return Holder.DEAD
        return self._by_beats((path, facts.get("token")), touched, facts.get("host"))

    def _by_beats(self, key: tuple[Path, Any], touched: int, host: str | None) -> Holder:
        """Judge a holder by its signs of life.

        Only this process's clock counts, as hosts' may differ.
        """
        now = time.monotonic()
        before, since, has_beaten = self._seen.get(key, (touched, now, False))
        if touched != before:
            since = now
            has_beaten = True
        self._seen[key] = (touched, since, has_beaten)
        if host == socket.gethostname():
            return Holder.ALIVE
        if now - since > SILENCE:
            return Holder.DEAD
        return Holder.ALIVE if has_beaten and now - since < 3 * BEAT else Holder.UNKNOWN

    def any_alive(self, paths: list[Path]) -> bool:
        """Waits for as long as it takes to tell, and removes the files of the dead."""
        while True:
            holders = {path: self.holder_of(path) for path in paths}
            if Holder.ALIVE in holders.values():
                return True
            if Holder.UNKNOWN not in holders.values():
                for path in paths:
                    path.unlink(missing_ok=True)
                return False
            time.sleep(POLL)


class Claim:
    """The sole right to write to a directory. The claims of dead holders stay, as `deaths`."""

    def __init__(self, folder: Path, watch: Watch | None = None) -> None:
        self.folder = folder
        self._watch = watch or Watch()
        self._presence: Presence | None = None

    def try_to_take(self, attempt: Any = None) -> Holder | None:
        """Try once to take the claim.

        Returns None on success, and else what is known of the holder.

        `attempt` is any JSON value, which says what this holder is about to try.
        """
        others = self._claims()
        holders = {self._watch.holder_of(path) for path in others}
        if holders - {Holder.DEAD}:
            return Holder.ALIVE if Holder.ALIVE in holders else Holder.UNKNOWN
        number = 1 + max((int(path.name.rpartition("-")[2]) for path in others), default=0)
        try:
            presence = Presence(self.folder / f".pmsim-claim-{number}", attempt=attempt)
        except FileExistsError:
            return Holder.UNKNOWN
        # The claims may have come and gone since they were listed.
        rivals = [path for path in self._claims() if path != presence.path]
        if any(self._watch.holder_of(path) is not Holder.DEAD for path in rivals):
            presence.remove()
            time.sleep(random.uniform(0, POLL))
            return Holder.UNKNOWN
        for path in rivals:
            with suppress(FileNotFoundError):
                path.rename(self.folder / f".pmsim-death-{uuid.uuid4().hex[:12]}")
        self._presence = presence
        return None

    def take(self, waits_for_the_living: bool = False) -> bool:
        """Take the claim.

        Returns False if a living process has it. Waits for as long as it takes to tell.
        """
        began = time.monotonic()
        has_spoken = False
        for holder in iter(self.try_to_take, None):
            if holder is Holder.ALIVE and not waits_for_the_living:
                return False
            if holder is Holder.UNKNOWN and not has_spoken and time.monotonic() > began + 3 * BEAT:
                log.info(
                    f"waiting up to {SILENCE:.0f} s for a sign of the last job in {self.folder}"
                )
                has_spoken = True
            time.sleep(POLL)
        return True

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the claim for brief work, for which others wait."""
        self.take(waits_for_the_living=True)
        try:
            self.forget_deaths()
            yield
        finally:
            self.release()

    def require(self) -> None:
        """Refuse to go on if another process has taken this one for dead."""
        if self._presence and not self._presence.is_ours:
            raise RunError(
                f"another job has taken over {self.folder}, as this one gave no sign of life for "
                f"{SILENCE:.0f} s. Leave the work to that job."
            )

    def release(self) -> None:
        if self._presence:
            self._presence.remove()
        self._presence = None

    def abandon(self) -> None:
        """Let this attempt count as a death."""
        if self._presence:
            self._presence.abandon()
        self._presence = None

    def deaths(self) -> list[Any]:
        """What each holder that died here was about to try."""
        return [facts_in(path).get("attempt") for path in self.folder.glob(".pmsim-death-*")]

    def forget_deaths(self) -> None:
        for path in self.folder.glob(".pmsim-death-*"):
            path.unlink(missing_ok=True)

    def _claims(self) -> list[Path]:
        paths = self.folder.glob(".pmsim-claim-*")
        return [path for path in paths if path.name.rpartition("-")[2].isdecimal()]


def facts_in(path: Path) -> dict[str, Any]:
    """What a holder has written about itself. That is nothing in the moment after its creation."""
    try:
        return dict(json.loads(path.read_text()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _birth(pid: int) -> float | None:
    """The time when a process began, which tells it from a later one of its number.

    None if it is dead.
    """
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None

"""Writing whole files or none."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

DRAFTS = ".*.jaxrl-mpc-draft"
"""Matches what a killed `replacing` leaves behind."""


def write_file(path: str | Path, content: bytes | str) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def replacing(path: str | Path, encoding: str | None = None) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` once it is on the disk. Binary without an encoding."""

    def opened(file: Path, mode: str) -> IO[Any]:
        return file.open(mode, encoding=encoding, newline="") if encoding else file.open(mode + "b")

    try:
        if Path(path).exists() and not Path(path).is_file():  # such as /dev/stdout
            with opened(Path(path), "w") as file:
                yield file
            return
        target = Path(path).resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(DRAFTS.replace("*", uuid.uuid4().hex[:12]))
        try:
            with opened(draft, "x") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    _sync(target.parent)


def _sync(folder: Path) -> None:
    """Makes a new name outlast a power cut, where the system lets a folder be opened."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)

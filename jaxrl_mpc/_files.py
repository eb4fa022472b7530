"""Writing files atomically, so that a crash leaves either the old file or the new one."""

import contextlib
import errno
import os
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

if sys.platform == "win32":
    fcntl = None
else:
    import fcntl

DRAFTS = ".*.jaxrl-mpc-draft"
"""The pattern of the temporary files that `replacing` leaves if its process is killed."""

_SECONDS_BETWEEN_TRIES = (0.01, 0.05, 0.2)
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)


def write_file(path: str | Path, content: bytes | str) -> None:
    """Replace the file at `path` atomically. Text is written as UTF-8."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def replacing(path: str | Path, encoding: str | None = None) -> Iterator[IO[Any]]:
    """Open a temporary file that replaces `path` once it is complete and on the disk.

    The file is binary unless an `encoding` is given.
    """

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
                keep_access(target, draft)
                yield file
                file.flush()
                _flush_to_disk(file.fileno())
            move(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    _flush_folder(target.parent)


def keep_access(old: Path, new: Path) -> None:
    """Give a file the permissions, and if allowed the owners, of the one that it replaces."""
    if sys.platform == "win32" or not old.exists():
        return
    known = old.stat()
    for owners in ((-1, known.st_gid), (known.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.chown(new, *owners)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        new.chmod(stat.S_IMODE(known.st_mode))


def move(source: Path, target: Path) -> None:
    """Rename `source` to `target`, retrying since Windows refuses while either file is open."""
    for seconds in (*_SECONDS_BETWEEN_TRIES, None):
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if seconds is None:
                cause = f"{error.strerror}; it may be open in another program"
                raise PermissionError(errno.EACCES, cause, str(target)) from error
            time.sleep(seconds)  # A virus scanner or an indexer soon closes the file.


def _flush_to_disk(handle: int) -> None:
    # On macOS, fsync leaves the data in the drive's own cache.
    if fcntl and (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(handle, full_sync)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # as on a network drive
                raise
    os.fsync(handle)


def _flush_folder(folder: Path) -> None:
    """Make a renaming survive a power cut, on systems that allow a folder to be opened."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            _flush_to_disk(handle)
        finally:
            os.close(handle)

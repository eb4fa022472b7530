"""The folder that a command writes its results to."""

import contextlib
import fnmatch
import importlib.metadata
import os
import platform
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from jaxrl_mpc._files import DRAFTS, keep_access, move, write_file
from jaxrl_mpc.storage.documents import document, parse_document, to_json

FORMAT_VERSION = 1
RECORD = "run.json"
_LOCK = ".jaxrl-mpc-lock"
_REPLACEMENT = ".jaxrl-mpc-replacement"
_LIBRARIES = ("jaxrl-mpc", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy")


def library_versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            versions[name] = None
    return versions


class OutputFolder:
    """A folder that one command at a time may write to.

    Its `run.json` names the command and lists the command's files, so that no other file is ever
    replaced. When results replace earlier ones, they are written to a subfolder until `finish`
    moves them into place. Call `begin`, `finish`, `abandon` and `remove_drafts` only inside
    `locked()`.
    """

    def __init__(self, path: Path, command: str) -> None:
        self.path, self.command = path, command

    @property
    def work(self) -> Path:
        """The folder to write to: the subfolder during a replacement, or else the folder itself."""
        return (
            self.path / _REPLACEMENT if (self.path / _REPLACEMENT / RECORD).exists() else self.path
        )

    def record(self, folder: Path | None = None) -> dict[str, Any] | None:
        """Return the content of `run.json`, or None if there is no such file."""
        file = (folder or self.work) / RECORD
        if not file.is_file():
            return None
        record = parse_document(file, file.read_bytes(), "run record", FORMAT_VERSION)
        files = record.get("files")
        if not isinstance(files, list) or not all(map(_stays_inside, files)):
            raise ValueError(f"{file}: the run record is damaged: its list of files is not valid")
        if record.get("command") != self.command:
            raise ValueError(
                f"{self.path} holds the results of `{record.get('command')}`: choose another --out"
            )
        return record

    def check(self, files: Sequence[str], *, overwrite: bool) -> None:
        """Raise `ValueError` if `begin` would refuse these files. This changes nothing."""
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise ValueError(f"{nearest} is a file, not a folder: choose another --out")
        if not self.path.exists() or all(_is_leftover(entry) for entry in self.path.iterdir()):
            return
        record = self.record()
        if not overwrite:
            if record is None:
                raise ValueError(
                    f"{self.path} exists and is not empty: choose another --out, or give "
                    "--overwrite to write beside the files in it"
                )
            resume = "--resume to continue it, " if self.command == "run" else ""
            raise ValueError(
                f"{self.path} exists and holds an earlier run: give {resume}--overwrite to replace "
                "it, or another --out"
            )
        recorded = set(self._existing([*self._files(self.path), *self._files(self.work)]))
        for path in self._existing(files):
            if path not in recorded:
                raise ValueError(
                    f"{path} was not written by jaxrl-mpc: move it, or choose another --out"
                )

    def check_unused(self) -> None:
        """Raise `ValueError` if another process is writing here."""
        if (self.path / _LOCK).exists():
            with self.locked():
                pass

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and lock it. The system releases the lock if the process is killed."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"{self.path} is in use by another run that has not ended") from None
        try:
            yield
        finally:
            lock.release()

    def begin(self, files: Sequence[str], details: dict[str, Any], *, overwrite: bool) -> None:
        """Write `run.json`, which claims `files` for this command."""
        self.check(files, overwrite=overwrite)
        self.abandon()
        work = self.path / _REPLACEMENT if self.record() else self.path
        self.remove_drafts(files)
        content = {"command": self.command, "files": files, "versions": library_versions()}
        record = document("run record", FORMAT_VERSION, content | details)
        write_file(work / RECORD, to_json(record, levels=3) + "\n")

    def finish(self) -> None:
        """Replace the earlier results, if there are any, with the finished ones."""
        if (work := self.work) == self.path:
            return
        new = [name for name in self._files(work) if (work / name).exists()]
        obsolete = self._existing([name for name in self._files(self.path) if name not in new])
        # The checkpoints and the record move last, so that a run killed in between still resumes.
        for name in [*new, RECORD]:
            for path in obsolete if name == RECORD else ():
                path.unlink()
            (self.path / name).parent.mkdir(exist_ok=True)
            keep_access(self.path / name, work / name)
            move(work / name, self.path / name)
        self.abandon()

    def abandon(self) -> None:
        """Delete an unfinished replacement."""
        shutil.rmtree(self.path / _REPLACEMENT, ignore_errors=True)

    def _files(self, folder: Path) -> list[str]:
        return record["files"] if (record := self.record(folder)) else []

    def remove_drafts(self, files: Sequence[str]) -> None:
        """Delete the files that a killed process left half written."""
        for folder in {self.path, *((self.path / name).parent for name in files)}:
            for draft in folder.glob(DRAFTS):
                draft.unlink()

    def _existing(self, files: Sequence[str]) -> list[Path]:
        return [self.path / name for name in files if os.path.lexists(self.path / name)]


def _is_leftover(path: Path) -> bool:
    return path.name == _LOCK or fnmatch.fnmatch(path.name, DRAFTS)


def _stays_inside(name: Any) -> bool:
    if not isinstance(name, str):
        return False
    return bool(Path(name).parts) and not Path(name).anchor and ".." not in Path(name).parts

"""An output folder that one command at a time writes to, and that knows which files are its own."""

import contextlib
import fnmatch
import importlib.metadata
import os
import platform
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from jaxrl_mpc._files import DRAFTS, write_file
from jaxrl_mpc.storage.documents import document, parse_document, to_json

FORMAT_VERSION = 1
RECORD = "run.json"
_LOCK = ".jaxrl-mpc-lock"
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
    """Its `run.json` names the command that fills it and the files which that command writes."""

    def __init__(self, path: Path, command: str) -> None:
        self.path, self.command = path, command

    def record(self) -> dict[str, Any] | None:
        """What `begin` stored, or None if it has not been called for this folder."""
        file = self.path / RECORD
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
        """Raise `ValueError` unless `begin` may go ahead. It changes nothing."""
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise ValueError(f"{nearest} is a file, not a folder: choose another --out")
        if not self.path.exists() or all(_is_litter(entry) for entry in self.path.iterdir()):
            return
        record = self.record()
        if not overwrite:
            if record is None:
                raise ValueError(
                    f"{self.path} exists and is not empty: choose another --out, or give "
                    "--overwrite to write beside the files in it"
                )
            resume = "--resume to go on, " if self.command == "run" else ""
            raise ValueError(
                f"{self.path} exists and holds an earlier run: give {resume}--overwrite to replace "
                "it, or another --out"
            )
        ours = set(self._existing(record["files"] if record else ()))
        for path in self._existing(files):
            if path not in ours:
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
        """Create the folder and keep others out. The system frees the lock of a killed process."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"{self.path} is in use by another run that is still going") from None
        try:
            yield
        finally:
            lock.release()

    def begin(self, files: Sequence[str], details: dict[str, Any], *, overwrite: bool) -> None:
        """Delete an earlier run's files and claim `files`. Hold the lock."""
        self.check(files, overwrite=overwrite)
        # The old record goes last, so that its files are still known after a crash.
        old = self.record()
        for path in self._existing(old["files"] if old else ()):
            path.unlink()
        self.remove_drafts(files)
        content = {"command": self.command, "files": files, "versions": library_versions()}
        record = document("run record", FORMAT_VERSION, content | details)
        write_file(self.path / RECORD, to_json(record, levels=3) + "\n")

    def remove_drafts(self, files: Sequence[str]) -> None:
        """Clear away what a killed process had half written. Hold the lock."""
        for folder in {self.path, *((self.path / name).parent for name in files)}:
            for draft in folder.glob(DRAFTS):
                draft.unlink()

    def _existing(self, files: Sequence[str]) -> list[Path]:
        return [self.path / name for name in files if os.path.lexists(self.path / name)]


def _is_litter(path: Path) -> bool:
    return path.name == _LOCK or fnmatch.fnmatch(path.name, DRAFTS)


def _stays_inside(name: Any) -> bool:
    if not isinstance(name, str):
        return False
    return bool(Path(name).parts) and not Path(name).anchor and ".." not in Path(name).parts

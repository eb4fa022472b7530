"""Checkpoints: the state of a training in one file, which loads without running code."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrl_mpc._files import keep_access, move, write_file
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.storage.documents import document, parse_document
from jaxrl_mpc.storage.history import History
from jaxrl_mpc.storage.migration import (
    Leaves,
    from_version_1,
    from_version_2,
    from_version_3,
    had_older_rule,
    without_memory,
)
from jaxrl_mpc.storage.trees import named_leaves, with_leaves

FORMAT_VERSION = 4
FILES = ("checkpoints/latest.zip", "checkpoints/previous.zip")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError)


class Checkpoint(NamedTuple):
    """A training's `state`, as a pytree of NumPy arrays, and the `history` of its episodes."""

    state: Any
    history: History


class DamagedCheckpoint(ValueError):
    """The file has changed since it was written, or is incomplete."""


def encode(checkpoint: Checkpoint) -> bytes:
    """Return the checkpoint as a zip archive, which has a checksum for every member."""
    leaves, content = named_leaves(checkpoint.state), io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        header = document("checkpoint", FORMAT_VERSION, {"arrays": list(leaves)})
        archive.writestr("checkpoint.json", json.dumps(header))
        archive.writestr("episodes.csv", checkpoint.history.text)
        for index, leaf in enumerate(leaves.values()):
            array = io.BytesIO()
            np.save(array, leaf, allow_pickle=False)
            archive.writestr(f"{index}.npy", array.getvalue())
    return content.getvalue()


def decode(
    source: str | Path, content: bytes, like: Any, samples: int = 1, older_rule: bool = False
) -> Checkpoint:
    """Read what `encode` wrote, for a state with the structure, shapes and types of `like`.

    For an older format version, `like` must be the run's untrained state, and `samples` the number
    of samples in an episode. `older_rule` says that a rule which no longer exists wrote the
    checkpoint. The rule's memory is then dropped, and training continues from the policy alone.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        header, history = members["checkpoint.json"], History(members["episodes.csv"].decode())
    except (*_ZIP_ERRORS, KeyError):
        raise DamagedCheckpoint(f"{source} is damaged") from None
    metadata = parse_document(source, header, "checkpoint", FORMAT_VERSION)
    names = metadata.get("arrays", ())
    try:
        leaves = {
            name: np.load(io.BytesIO(members[f"{index}.npy"]), allow_pickle=False)
            for index, name in enumerate(names)
        }
    except (KeyError, ValueError, EOFError):
        raise DamagedCheckpoint(f"{source} is damaged") from None
    try:
        if (version := metadata["format_version"]) < 4:
            leaves = _migrated(version, leaves, named_leaves(like), samples, older_rule)
        state = with_leaves(like, leaves)
        for name, leaf in named_leaves(like).items():
            if leaves[name].dtype != leaf.dtype:
                raise ValueError(f"its {name} holds {leaves[name].dtype}, not {leaf.dtype}")
    except ValueError as error:
        raise ValueError(
            f"{source} does not fit this run, as {error}: resume with the versions in run.json"
        ) from None
    return Checkpoint(state, history)


def _migrated(
    version: int, leaves: Leaves, start: Leaves, samples: int, older_rule: bool
) -> Leaves:
    if older_rule:
        leaves = without_memory(leaves)
    if version == 1:
        leaves = from_version_1(leaves, start, samples)
    elif version == 2:
        leaves = from_version_2(leaves, start)
    if older_rule:
        leaves = {name: start[name] for name in start.keys() - without_memory(start)} | dict(leaves)
    return from_version_3(leaves, start)


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Write the latest checkpoint and `episodes.csv`, and keep the previous one as a backup."""
    latest, previous = (folder / name for name in FILES)
    content = encode(checkpoint)
    if latest.exists() and _is_intact(latest):
        move(latest, previous)
    write_file(latest, content)
    keep_access(previous, latest)
    save_episodes(folder, checkpoint.history)


def save_episodes(folder: Path, history: History) -> bool:
    """Write `episodes.csv`, or return False if it is locked, as by Excel on Windows.

    A locked file need not stop the run, because the checkpoint holds the same table.
    """
    try:
        write_file(folder / "episodes.csv", history.file_content())
    except PermissionError:
        return False
    return True


def _is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except _ZIP_ERRORS:
        return False


def load_checkpoint(
    folder: Path, like: Any, settings: TrainingSettings
) -> tuple[Checkpoint, list[str]]:
    """Return the latest intact checkpoint, and a note on each damaged one.

    If there is no intact checkpoint, the result is the untrained state `like` with no history.
    """
    notes, samples = [], settings.steps * settings.parallel_episodes
    for path in (folder / name for name in FILES):
        if path.exists():
            try:
                return decode(
                    path, path.read_bytes(), like, samples, had_older_rule(settings)
                ), notes
            except DamagedCheckpoint as error:
                notes.append(f"{error}, so training continues from an earlier point")
    return Checkpoint(like, History()), notes

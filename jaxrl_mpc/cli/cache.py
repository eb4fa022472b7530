"""The compilation cache: where it is, whether it can be trusted, and mending it."""

import contextlib
import os
import re
import stat
import sys
import warnings
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

from jaxrl_mpc.cli import console

_BYTES = 2_000_000_000
_FAILURE = "Error (reading|writing) persistent compilation cache"


def choose(environment: MutableMapping[str, str]) -> None:
    """Our own folder unless another is chosen, and none if others can put machine code there."""
    if "JAX_COMPILATION_CACHE_DIR" not in environment:
        with contextlib.suppress(OSError, RuntimeError):
            environment["JAX_COMPILATION_CACHE_DIR"] = str(_own_cache(environment))
            environment.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_BYTES))
    if (cache := environment.get("JAX_COMPILATION_CACHE_DIR")) and "://" not in cache:
        environment.setdefault("JAXRL_MPC_TRACE_CACHE", str(Path(cache, "traces")))
    if environment.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false"):
        return
    for folder in filter(None, (cache, environment.get("JAXRL_MPC_TRACE_CACHE"))):
        if _others_can_write(Path(folder)):
            console.say(
                f"warning: others can write to {folder}, so the compilation cache is off; empty it "
                "and make it yours alone (chmod 700), or choose another folder"
            )
            environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
            return


def _own_cache(environment: MutableMapping[str, str]) -> Path:
    base = environment.get("XDG_CACHE_HOME") or environment.get("LOCALAPPDATA")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    folder = (Path(base) if base else Path.home() / usual) / "jaxrl-mpc"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    # JAX writes an entry and then its time stamp. Killed in between, it would never mend the
    # entry, and would fail to add any other.
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        if not stamp.exists():
            entry.unlink(missing_ok=True)
    return folder


def _others_can_write(folder: Path) -> bool:
    if sys.platform == "win32" or not os.path.isdir(folder):
        return False
    import grp
    import pwd

    found, shared_group = folder.stat(), True
    with contextlib.suppress(KeyError):  # Many systems give each user a group of the same name.
        shared_group = grp.getgrgid(found.st_gid).gr_name != pwd.getpwuid(os.getuid()).pw_name
    open_to = stat.S_IWOTH | (stat.S_IWGRP if shared_group else 0)
    return found.st_uid not in (os.getuid(), 0) or bool(found.st_mode & open_to)


def mend_on_warning(folder: str | None) -> None:
    """JAX warns of a damaged entry, and keeps it. Once it is gone, JAX writes it anew."""
    show = warnings.showwarning

    def mend(message: Any, *details: Any, **more: Any) -> None:
        if not re.match(_FAILURE, str(message)):  # Without the cache a run only starts slowly.
            show(message, *details, **more)
        elif folder and (name := re.search(r"reading .* for '([\w.-]+)'", str(message))):
            from jax._src.compilation_cache import decompress_executable

            for entry in Path(folder).glob(f"{name[1]}-*-cache"):
                try:
                    decompress_executable(entry.read_bytes())
                except Exception:  # Each compressor has errors of its own.
                    with contextlib.suppress(OSError):
                        entry.unlink()

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = mend

"""The compilation cache: choosing its folder, checking its permissions, and repairing it."""

import contextlib
import os
import re
import stat
import sys
import warnings
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

import platformdirs

from jaxrl_mpc.cli import console

_MAX_BYTES = 2_000_000_000
_FAILURE = "Error (reading|writing) persistent compilation cache"
# JAX names the program and the error's class, which is `error` for zlib.
_DAMAGED_ENTRY = re.compile(r"reading .* for '([\w.-]+)': (error|ZstdError):")


def choose(environment: MutableMapping[str, str]) -> None:
    """Set the cache folders in `environment`, unless the user has chosen them.

    The cache holds machine code, so it is turned off if another user can write to it.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in environment:
        with contextlib.suppress(OSError, RuntimeError):
            environment["JAX_COMPILATION_CACHE_DIR"] = str(_default_folder())
            environment.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MAX_BYTES))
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


def _default_folder() -> Path:
    folder = platformdirs.user_cache_path("jaxrl-mpc", appauthor=False, opinion=False)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # JAX writes an entry and then its time stamp. If a process is killed in between, the missing
    # time stamp makes every later write fail, so such entries are deleted.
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

    status, shared_group = folder.stat(), True
    with contextlib.suppress(KeyError):  # Many systems give each user a group of the same name.
        shared_group = grp.getgrgid(status.st_gid).gr_name != pwd.getpwuid(os.getuid()).pw_name
    write_bits = stat.S_IWOTH | (stat.S_IWGRP if shared_group else 0)
    return status.st_uid not in (os.getuid(), 0) or bool(status.st_mode & write_bits)


def repair_on_warning(folder: str | None) -> None:
    """Delete a program's cache entries when JAX warns that it cannot decompress one of them.

    JAX would keep the damaged entry, and compile that program in every run. Its other warnings
    about the cache are hidden, because a run without the cache only starts more slowly.
    """
    show = warnings.showwarning

    def handle(message: Any, *arguments: Any, **keywords: Any) -> None:
        if not re.match(_FAILURE, str(message)):
            show(message, *arguments, **keywords)
        elif folder and (program := _DAMAGED_ENTRY.search(str(message))):
            for entry in Path(folder).glob(f"{program[1]}-*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = handle

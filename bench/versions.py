"""Processes that import this version of the package, or that of an earlier commit."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]


def source_of(commit, folder):
    """Unpack the commit into the folder, and give the place to import it from."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return next(Path(folder).glob("**/jaxrl_mpc")).parent


def _enter(folder, source):
    os.chdir(folder)
    sys.path.insert(0, str(source))


def process(folder, source=ROOT):
    """Start a worker. It inherits its parent's peak memory, so the parent should load no solver."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _enter, (folder, source))

import contextlib
import functools
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxrl_mpc.cases import loading
from jaxrl_mpc.cli import console
from jaxrl_mpc.cli.app import execute
from jaxrl_mpc.learning import parallel
from jaxrl_mpc.learning.training import Trainer

TOY = Path(__file__).parent / "toy.py"
REACTOR = Path(__file__).parents[2] / "examples" / "reactor.py"


@pytest.fixture
def case_name():
    return f"{REACTOR}:case"


@pytest.fixture
def cli(capsys, monkeypatch, reactor, tmp_path):
    """Runs a command in this process and in `tmp_path`, sharing the reactor's compiled code."""
    load = loading._from_file
    monkeypatch.setattr(
        loading, "_from_file", lambda path, name: reactor if path == REACTOR else load(path, name)
    )
    monkeypatch.chdir(tmp_path)

    def call(*arguments, expect=0):
        capsys.readouterr()
        code = execute([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == expect, err
        return SimpleNamespace(out=out, err=err)

    return call


@pytest.fixture
def refused(cli, tmp_path, monkeypatch):
    """Returns the one line of a command that must fail and leave every file as it was."""
    monkeypatch.setattr(console, "_PATIENCE", 3600)  # A busy machine must not add a line.

    def files():
        paths = (path for path in tmp_path.rglob("*") if "__pycache__" not in path.parts)
        return {path: path.is_file() and path.read_bytes() for path in paths}

    def call(*arguments, expect=1):
        before, result = files(), cli(*arguments, expect=expect)
        (line,) = result.err.splitlines()
        assert line.startswith("error: ") and not result.out and files() == before
        return line

    return call


@pytest.fixture
def interrupted(monkeypatch):
    """Returns a context in which training raises `error` after the given episode."""

    @contextlib.contextmanager
    def context(after, error=KeyboardInterrupt):
        advance = Trainer.advance

        def advance_or_raise(trainer, state):
            if state.learners.episode.max() == after:
                raise error
            return advance(trainer, state)

        with monkeypatch.context() as patch:
            patch.setattr(Trainer, "advance", advance_or_raise)
            yield

    return context


@pytest.fixture(scope="session")
def toy_programs():
    return functools.cache(parallel._compiled.__wrapped__)


@pytest.fixture
def toy(monkeypatch, toy_programs):
    runpy.run_path(str(TOY))["install"](monkeypatch.setattr)
    monkeypatch.setattr(parallel, "_compiled", toy_programs)


@pytest.fixture
def spawn(tmp_path, tmp_path_factory):
    """Starts the toy command line as a process of its own."""
    started = []
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    # Results are equal to the last bit only at one level of optimization.
    inherited["JAX_DISABLE_MOST_OPTIMIZATIONS"] = os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"]
    inherited["XDG_CACHE_HOME"] = str(tmp_path_factory.getbasetemp() / "cache")

    def start(*arguments, devices=1, **variables):
        process = subprocess.Popen(
            [sys.executable, str(TOY), *map(str, arguments)],
            cwd=tmp_path,
            env=inherited | {"JAX_NUM_CPU_DEVICES": str(devices)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def results(tmp_path):
    """The content of every file in a run folder that must not depend on interruptions."""

    def read(name):
        folder = tmp_path / name
        files = [path for path in folder.rglob("*.*") if path.suffix != ".zip"]
        return {str(path.relative_to(folder)): path.read_bytes() for path in files}

    return read

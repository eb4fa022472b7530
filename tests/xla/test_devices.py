"""Which device a job gets, on a machine that is made to look as if it had a GPU."""

import os
import subprocess
import sys

import jax
import pytest

from jaxrl_mpc.xla import devices, kernels
from jaxrl_mpc.xla.eager import compiler_options


@pytest.fixture
def seeming_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_cpu_is_allowed", lambda: True)
    monkeypatch.delenv(kernels.VARIABLE, raising=False)


def test_the_kernels_follow_the_default_device(seeming_gpu):
    assert kernels.portable() and compiler_options() is None
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert not kernels.portable() and compiler_options()


def test_only_a_large_batch_stays_on_the_gpu(seeming_gpu):
    for members, platform in {1: "cpu", 100_000: "gpu"}.items():
        with devices.for_batch(members):
            assert devices.platform() == platform
    with jax.default_device("gpu"):
        assert devices.on_cpu(devices.platform)() == "gpu"


def test_only_the_usable_cores_count_against_a_gpu(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 1000)
    monkeypatch.setattr(devices, "usable_cores", lambda: 2)
    enough = 2 * devices.MEMBERS_PER_CORE
    assert devices.fills_an_accelerator(enough) and not devices.fills_an_accelerator(enough - 1)


def test_a_small_run_opens_only_the_cpu_and_imports_no_reader_of_logs():
    code = """
import sys, jax
from jaxrl_mpc.cli import arguments, run_steps
arguments.open_case("gas-lift")
assert jax.config.values["jax_platforms"] == "cpu"
assert not {"python_calamine", "openpyxl", "xlrd", "jaxrl_mpc.logs.reader"} & set(sys.modules)
"""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0

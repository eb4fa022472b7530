"""A function that runs as an executable of its own, against NumPy."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc.xla import host, outlining
from jaxrl_mpc.xla.outlining import outlined

pytestmark = [
    pytest.mark.usefixtures("cpu_kernels"),
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU outlines"),
]
MATRIX = np.array([[2.0, 1.0], [0.0, 4.0]])


def mixed(x, count, flag):
    return {"x": jnp.linalg.solve(MATRIX, x), "next": count + 1, "not": ~flag, "none": x[:0]}


def test_callers_share_one_executable_and_get_every_type_back():
    before, x = set(outlining._executables), np.array([1.0, 8.0])
    for factor in (1.0, 3.0):
        call = jax.jit(lambda x, *rest, factor=factor: outlined(mixed, factor * x, *rest))
        found = call(x, 2**60, True)
        np.testing.assert_allclose(found["x"], np.linalg.solve(MATRIX, factor * x))
        assert (found["next"], found["not"], found["none"].shape) == (2**60 + 1, False, (0,))
        assert "lapack" not in call.lower(x, 2**60, True).compile().as_text()
    assert len(set(outlining._executables) - before) == 1


def test_more_calls_in_flight_than_a_device_admits_do_not_wait_for_each_other():
    @jax.jit
    def halved(x):
        return jax.lax.fori_loop(0, 5, lambda _, x: outlined(lambda x: x / 2, x), x)

    results = [halved(np.full(2000, float(n))) for n in range(100)]
    np.testing.assert_array_equal([result[0] for result in results], np.arange(100) / 32)


@pytest.mark.parametrize("kind", ["callback", "effect", "key"])
def test_what_cannot_be_exported_stays_in_line(kind):
    def function(x, key):
        if kind == "effect":
            jax.debug.callback(lambda: None)
        return jax.pure_callback(np.sin, x, x) if kind == "callback" else jnp.sin(x)

    key = jax.random.key(0) if kind == "key" else 0
    assert jax.jit(lambda *given: outlined(function, *given))(1.0, key) == np.sin(1.0)


def test_a_stored_caller_brings_the_function_to_a_new_process(tmp_path):
    ours = [jax.export.DisabledSafetyCheck.custom_call(outlining.TARGET)]
    caller = jax.jit(lambda x: outlined(jnp.cumsum, x))
    stored = jax.export.export(caller, disabled_checks=ours)(np.ones(3, np.float32))
    (tmp_path / "program").write_bytes(stored.serialize())
    assert len(outlining._TEXT.findall(stored.serialize())) == 1
    script = (
        "import sys, jax, numpy, jaxrl_mpc.xla.outlining\n"
        "program = jax.export.deserialize(bytearray(open(sys.argv[1], 'rb').read()))\n"
        "print(program.call(numpy.float32([1, 2, 4])).tolist())"
    )
    shown = subprocess.check_output([sys.executable, "-c", script, tmp_path / "program"], text=True)
    assert shown.strip() == "[1.0, 3.0, 7.0]"


def test_a_caller_may_be_sharded_over_several_devices():
    script = (
        "import jax, numpy\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"
        "from jaxrl_mpc.xla.outlining import TARGET, outlined\n"
        "mesh, rows = jax.sharding.Mesh(jax.devices(), 'rows'), jax.P('rows')\n"
        "shard = jax.shard_map(mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)\n"
        "call, x = jax.jit(shard(lambda x: outlined(jax.numpy.cumsum, x))), numpy.arange(1.0, 5)\n"
        "print(call(x).tolist(), TARGET in call.lower(x).as_text())"
    )
    environment = os.environ | {"JAXRL_MPC_KERNELS": "cpu"}
    shown = subprocess.check_output([sys.executable, "-c", script], text=True, env=environment)
    assert shown.strip() == "[1.0, 3.0, 3.0, 7.0] True"


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_on_the_host_fails_the_caller(failure):
    def target(*_):
        raise failure("no answer")

    host.register(name := f"failing_{failure.__name__}", target)
    call = jax.jit(lambda x: jax.ffi.ffi_call(name, x)(x, program=""))
    for _ in range(2):
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="no answer"):
            call(np.ones(3)).block_until_ready()

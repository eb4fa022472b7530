"""The processes that share one run. All of them must make the same calls in the same order."""

import contextlib
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.backend import register_backend_factory

from jaxrl_mpc.cli import console


@dataclass(frozen=True)
class Hosts:
    """The processes of a run. Process 0 is the leader, and alone uses the run folder."""

    count: int = 1
    index: int = 0

    @staticmethod
    def join(coordinator: str | None, count: int | None, index: int | None) -> "Hosts":
        """Wait for the other processes, if any. Call this before JAX computes anything."""
        if coordinator is None and count is None and index is None:
            return Hosts()
        if coordinator is None or count is None or index is None:
            raise ValueError("give all of --coordinator, --processes and --process-id, or none")
        if not 0 <= index < count:
            raise ValueError(f"--process-id must be from 0 to {count - 1}, not {index}")
        local_address = _local_address(coordinator, listen=index == 0)
        bind_collectives = _collectives_binder()
        console.say(f"process {index} of {count}: waiting for the others at {coordinator}")
        # JAX's preemption service would keep SIGTERM from stopping the run.
        jax.config.update("jax_enable_preemption_service", False)
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,  # The default is every address of the machine.
        )
        bind_collectives(local_address)
        return Hosts(count, index)

    @property
    def leads(self) -> bool:
        return self.index == 0

    def leave(self) -> None:
        if jax.distributed.is_initialized():
            jax.distributed.shutdown()

    def gather(self, content: bytes) -> list[bytes]:
        """Return every process's `content`, in the order of their ids."""
        if self.count == 1:
            return [content]
        sizes = np.asarray(multihost_utils.process_allgather(np.array(len(content))))
        if not sizes.any():
            return [b""] * self.count
        padded = np.frombuffer(content.ljust(int(sizes.max())), np.uint8)
        rows = np.asarray(multihost_utils.process_allgather(padded))
        return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]

    def from_leader(self, content: bytes) -> bytes:
        """Return the leader's `content` in every process."""
        return self.gather(content if self.leads else b"")[0]

    def any(self, condition: bool) -> bool:
        """Return whether the condition holds in any process."""
        return any(self.gather(b"1" * condition))

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Turn the error of a lost connection into a message that says what to do."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if self.count == 1 or "gloo" not in str(error).lower():
                raise
            raise ValueError(
                "lost contact with another process: start them all again with --resume"
            ) from error

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise an error from any process in all of them, so that none is left waiting."""
        failure = None
        try:
            yield
        except console.USER_ERRORS as error:
            failure = error
        messages = self.gather(console.explain(failure).encode() if failure else b"")
        if any(messages):
            self.leave()
            index = next(index for index, message in enumerate(messages) if message)
            raise failure or ValueError(f"process {index}: {messages[index].decode()}")


def _local_address(coordinator: str, *, listen: bool) -> str:
    """Return this machine's address on the route to the coordinator, without sending anything."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f"--coordinator must have the form HOST:PORT, not {coordinator!r}")
    try:
        family, *_, address = socket.getaddrinfo(host.strip("[]"), port)[0]
        if listen:  # JAX would crash if the address is in use or belongs to another machine.
            socket.create_server(address, family=family).close()
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(address)
            return probe.getsockname()[0]
    except OSError as error:
        raise ValueError(f"--coordinator {coordinator}: {console.explain(error)}") from None


def _collectives_binder() -> Callable[[str], None]:
    """Return a function that makes the CPU's collective operations listen on a given address.

    By default they listen on the address of the machine's name. That address is often loopback,
    which other machines cannot reach, or public, which exposes a run on one machine to the network.
    JAX has no public setting for it, so the command refuses to start if these imports fail.
    """
    try:
        from jax._src.distributed import global_state
        from jax._src.xla_bridge import make_cpu_client
        from jaxlib._jax import make_gloo_tcp_collectives  # pyright: ignore
    except ImportError:
        raise ValueError(
            f"with JAX {jax.__version__}, the address on which the processes listen cannot be set: "
            "upgrade jaxrl-mpc, or install an earlier JAX"
        ) from None

    def bind(address: str) -> None:
        collectives = make_gloo_tcp_collectives(global_state.client, hostname=address)
        register_backend_factory("cpu", lambda: make_cpu_client(collectives), fail_quietly=False)

    return bind

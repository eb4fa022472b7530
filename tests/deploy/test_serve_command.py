import asyncio
import queue
import runpy
import signal
import sys
import threading

import pytest

import jaxrl_mpc.deploy.opcua
from jaxrl_mpc import calibrate, load_policy, read_log, save_policy
from jaxrl_mpc.cli import serve
from jaxrl_mpc.cli.app import execute
from jaxrl_mpc.deploy.opcua.rehearsal import RehearsalPlant
from jaxrl_mpc.deploy.opcua.service import Service
from jaxrl_mpc.deploy.settings import ServeSettings


@pytest.fixture(scope="module")
def url(reactor):
    """A rehearsal plant on a free loopback port."""
    ready = queue.Queue()

    async def main():
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        plant = RehearsalPlant(reactor, port=0, speed=3000)
        await plant.run(stop, lambda url: ready.put((url, loop, stop)))

    thread = threading.Thread(target=lambda: asyncio.run(main()), daemon=True)
    thread.start()
    url, loop, stop = ready.get(timeout=300)
    yield url
    loop.call_soon_threadsafe(stop.set)
    thread.join()


@pytest.fixture
def command(case, policy, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(serve, "open_case", lambda *_: case)  # It is compiled already.
    save_policy("policy.json", case, policy)
    return ["serve", "reactor", "policy.json", "--url", url]


def test_ctrl_c_leaves_a_learned_policy_and_a_log_that_calibrates(
    reactor, command, tmp_path, monkeypatch, capsys
):
    show, shown = serve._show, []

    def show_then_interrupt(case, row):
        shown.append(show(case, row))
        if len(shown) == 130:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(serve, "_show", show_then_interrupt)
    (tmp_path / "serve.toml").write_text("[training]\nsteps = 100\n")
    options = ["--write", "--log", "live.csv", "--learn", "new.json", "--explore"]
    assert execute([*command, *options, "--config", "serve.toml"]) == 0

    log = read_log("live.csv", reactor)
    assert len(log) == len(capsys.readouterr().out.splitlines()) == len(shown)
    truth = {"forming": 0.01, "decay": 0.004}
    fitted = {found.name: found.value for found in calibrate(reactor, [log]).estimates}
    assert fitted == pytest.approx(truth, rel=0.05)
    learned = load_policy("new.json", reactor).parameters.model
    assert {name: float(value) for name, value in learned.items()} == pytest.approx(truth, rel=0.1)


def test_stops_after_the_samples_asked_for(command, capsys):
    assert execute([*command, "--samples", "3"]) == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 3 and "advising only" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--log", "old.txt"], "never overwritten"),
        (["--learn", "old.txt"], "old.txt exists"),
        (["--learn", "new.json", "--explore"], "needs both"),
        (["--config", "secret.toml"], "JAXRL_MPC_PASSWORD"),
        (["--config", "tags.toml", "--log", "new.csv"], "no variable ns=2;s=nothing"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(command, tmp_path, capsys, options, message):
    (tmp_path / "old.txt").write_text("precious")
    (tmp_path / "secret.toml").write_text('[serve]\npassword = "mistyped"\n')
    (tmp_path / "tags.toml").write_text('[serve.tags]\nfeed = "ns=2;s=nothing"\n')
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert execute([*command, *options]) == 1
    error = capsys.readouterr().err
    assert message in error.splitlines()[-1] and "mistyped" not in error
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    with pytest.raises(ValueError, match=r"jaxrl-mpc\[opcua\]"):
        runpy.run_path(jaxrl_mpc.deploy.opcua.__file__)


@pytest.mark.parametrize(
    "host", ["plant.invalid", "192.0.2.1", "127.0.0.1.invalid", "[2001:db8::1]"]
)
def test_writing_in_the_clear_beyond_loopback_has_to_be_asked_for(reactor, host):
    """A service connects to nothing until it runs."""
    url = f"opc.tcp://{host}:4840"
    with pytest.raises(ValueError, match="allow_unencrypted_write"):
        Service(reactor, ServeSettings(url=url), write=True)
    Service(reactor, ServeSettings(url=url), write=False)
    Service(reactor, ServeSettings(url=url, allow_unencrypted_write=True), write=True)
    for local in ("localhost", "127.0.0.2", "[::1]"):
        Service(reactor, ServeSettings(url=f"opc.tcp://{local}:4840"), write=True)

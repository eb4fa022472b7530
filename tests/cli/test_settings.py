import pytest

from jaxrl_mpc.cli.settings import read_settings, with_flags

TEXT = """\
# Brønn 1
[training]
episodes = 7
frozen = ["model"]

[log.tags]
flow = { name = "Durchfluß", unit = "L/h" }

[serve]
timeout = 2.5
"""


def read(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_settings(tmp_path / "s.toml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    settings = read(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert (settings.training.episodes, settings.training.frozen) == (7, ("model",))
    assert (settings.log.tags["flow"].name, settings.serve.timeout) == ("Durchfluß", 2.5)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_another_encoding_is_never_guessed(tmp_path, encoding):
    with pytest.raises(ValueError, match="save it as UTF-8"):
        read(tmp_path, TEXT.encode(encoding))


def test_utf_16_is_named_although_its_bytes_are_valid_utf_8(tmp_path):
    with pytest.raises(ValueError, match="UTF-16, so save it as UTF-8"):
        read(tmp_path, "[training]\n".encode("utf-16-le"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[training]\nepisode = 3", "training.episode: no such setting; did you mean episodes?"),
        ("episodes = 3", "episodes: no such setting; it belongs under [training]"),
        ("[Training]", "Training: no such setting; did you mean training?"),
        ("[log.tags.flow]\nunits = 'L/h'", "log.tags.flow.units: no such setting; did you mean"),
        ("[training]\nepisodes = 2.5", "training.episodes: it should be a valid integer"),
        ("[training]\ndiscount = 1", "training.discount: it should be less than 1"),
        ("[training]\nfrozen = 'model'", "training.frozen: it should be a list"),
        ("[training.step_sizes]\nmodle = 1", "training.step_sizes.modle: unknown parameter group"),
        ("training = 3", "training: it should be a table"),
        ("[training]\npreset = paper", "line 2"),
        ('[serve]\ncertificate = "C:\\Users\\me"', "single quotes"),
    ],
)
def test_errors_name_the_key(tmp_path, text, message):
    with pytest.raises(ValueError, match=r"s\.toml") as caught:
        read(tmp_path, text)
    assert message in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "line",
    [
        "password = 'hunter2'",
        "url = 'opc.tcp://a:hunter2@b:1'",
        "timeout = 'hunter2'",
        "a = hunter2",
    ],
)
def test_errors_do_not_repeat_a_secret(tmp_path, line):
    with pytest.raises(ValueError, match=r"s\.toml") as caught:
        read(tmp_path, f"[serve]\n{line}")
    assert "hunter2" not in str(caught.value)


def test_flags_override_the_file(tmp_path):
    training = with_flags(read(tmp_path, TEXT).training, {"episodes": 2, "steps": None, "seed": 0})
    assert training.model_dump(exclude_unset=True) == {
        "episodes": 2,
        "frozen": ("model",),
        "seed": 0,
    }

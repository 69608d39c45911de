import os
from pathlib import Path

import pytest

from pipeline.errors import UserError
from pipeline.settings.declared import Settings, without_security
from pipeline.settings.loading import as_variables, load_settings


@pytest.fixture(autouse=True)
def clean_surroundings(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("HAWKES_")]:
        monkeypatch.delenv(name)


def test_a_flag_beats_a_variable_which_beats_the_file(monkeypatch):
    assert load_settings({}) == Settings()
    Path("hawkes.toml").write_text("min_events = 10")
    assert load_settings({"min_events": None}).min_events == 10
    monkeypatch.setenv("HAWKES_MIN_EVENTS", "")
    assert load_settings({}).min_events == 10
    monkeypatch.setenv("HAWKES_MIN_EVENTS", "20")
    assert load_settings({}).min_events == 20
    assert load_settings({"min_events": "30"}).min_events == 30


def test_a_named_file_replaces_the_default_and_must_exist(monkeypatch):
    Path("hawkes.toml").write_text("min_events = 10")
    monkeypatch.setenv("HAWKES_CONFIG", "other.toml")
    with pytest.raises(UserError, match=r"cannot read other\.toml"):
        load_settings({})
    Path("other.toml").write_text("min_events = 11")
    assert load_settings({}).min_events == 11


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_is_read_as_editors_save_it(encoding):
    text = 'checkpoints = ["1h", 600]\r\nMin-Events = 7\r\n'
    Path("hawkes.toml").write_bytes(text.encode(encoding))
    assert load_settings({}) == Settings(checkpoints=(600, 3600), min_events=7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"horizn = '1d'", "unknown key 'horizn'; did you mean 'horizon'"),
        (b"horizon = 1d", "not valid TOML"),
        (b"# caf\xe9", "save it as UTF-8"),
        (b"horizon = 'long'", r"horizon in hawkes\.toml: 'long' is not a duration"),
    ],
)
def test_a_fault_in_the_file_is_named(content, message):
    Path("hawkes.toml").write_bytes(content)
    with pytest.raises(UserError, match=message):
        load_settings({})


@pytest.mark.parametrize(
    ("name", "text"),
    [("min_events", "1"), ("horizon", "2000d"), ("checkpoints", "0,5m"), ("kernel", "gauss")],
)
def test_a_bad_value_names_where_it_came_from(monkeypatch, name, text):
    with pytest.raises(UserError, match=f"^--{name.replace('_', '-')}: "):
        load_settings({name: text})
    monkeypatch.setenv(f"HAWKES_{name.upper()}", text)
    with pytest.raises(UserError, match=f"^HAWKES_{name.upper()}: "):
        load_settings({})


def test_default_checkpoints_yield_to_a_short_horizon_and_chosen_ones_do_not():
    assert load_settings({"horizon": "1h"}).engine().checkpoints == (300, 600, 1800)
    with pytest.raises(UserError, match="2h is not before the horizon"):
        load_settings({"horizon": "1h", "checkpoints": "2h"}).engine()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("kafka = 'me:sesame@127.0.0.1:9092'", "takes no login"),
        ("kafka_sasl = 'PLAIN me sesame'", "must be one of"),
        ("kafka_tls = 'sesame'", "on or off"),
        ("kafka_key = '-----BEGIN PRIVATE KEY----- sesame'", "not its content"),
        ("redis_password = sesame", "not valid TOML"),
        ("redis_password = ['sesame']", "in quotes"),
        ('redis_password = "ses\\u0000sesame"', "one line"),
        ("redis_pasword = 'sesame'", "did you mean 'redis_password'"),
        ("[redis]\npassword = 'sesame'", "not a table"),
        ("[[prefix]]\npassword = 'sesame'", "not a table"),
    ],
)
def test_a_fault_in_the_file_does_not_show_a_secret(content, cause):
    Path("hawkes.toml").write_text(content)
    with pytest.raises(UserError, match=cause) as failure:
        load_settings({})
    assert "sesame" not in str(failure.value)


def test_a_password_keeps_its_spaces_and_stays_out_of_the_repr():
    flags = {"redis": "redis://:sesame@127.0.0.1", "redis_password": "sesame"}
    settings = load_settings(flags | {"kafka_password": " sesame \n"})
    assert settings.kafka_password == " sesame "
    assert "sesame" not in repr(settings)


def test_help_shows_no_secret(hawkes):
    secrets = {"HAWKES_KAFKA_PASSWORD": "sesame", "HAWKES_REDIS": "redis://:sesame@127.0.0.1"}
    shown = hawkes("worker", "--help", env=secrets | {"COLUMNS": "200"}).stdout
    assert "HAWKES_KAFKA_PASSWORD" in shown
    assert "sesame" not in shown


def test_a_child_does_not_take_a_cleared_login_back_from_the_file(monkeypatch):
    Path("hawkes.toml").write_text("kafka_tls = true\nredis_password = 'sesame'\nmin_events = 9")
    for name, value in as_variables(without_security(load_settings({}))).items():
        monkeypatch.setenv(name, value)
    assert load_settings({}) == Settings(min_events=9)

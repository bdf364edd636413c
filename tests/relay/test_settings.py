import pytest

from fh.config import loader
from fh.errors import ConfigError
from tests.support.processes import refusal

URL = '["nats://127.0.0.1:4222"]'


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        (f'servers = {URL}\norigin = "prod"', "origin: expected an instance and its feed"),
        (f'servers = {URL}\norigin = ["prod.a", "prod.*"]', "origin: expected an instance and its feed"),
        ('servers = []\norigin = "a.b"', "servers: expected array of length >= 1"),
        ('servers = ["127.0.0.1:4222"]\norigin = "a.b"', "servers: expected a URL"),
        ('servers = ["nats://127.0.0.1:0"]\norigin = "a.b"', "port from 1 to 65535"),
        ('servers = ["nats://me:hunter2@127.0.0.1"]\norigin = "a.b"', "servers: must not hold a user"),
        ('servers = ["nats://127.0.0.1/?token=hunter2"]\norigin = "a.b"', "servers: a URL needs a host"),
        ('servers = ["me:hunter2"]\norigin = "a.b"', "servers: expected a URL"),
        ('servers = "nats://me:hunter2@127.0.0.1"\norigin = "a.b"', "servers: expected"),
        (f'servers = {URL}\norigin = "a.b"\nuser = "me"', "password: is missing"),
        (f'servers = {URL}\norigin = "a.b"\ntoken = "hunter2"\ncredentials = "x"', "choose one way"),
        (f'servers = {URL}\norigin = "a.b"\ncredentials = "hunter2"', "credentials: must be a NATS .creds file"),
        (f'servers = {URL}\norigin = "a.b"\nca_file = "absent.pem"', "ca_file: cannot read"),
    ],
)
def test_a_mistake_names_its_key_and_no_secret(write_config, keys, complaint):
    with pytest.raises(ConfigError, match=complaint) as error:
        loader.load(write_config(f'[feeds.f]\nsource = "relay"\n{keys}'))
    assert "hunter2" not in str(error.value)


def test_the_command_names_the_option_at_fault(name):
    assert "--password-file" in refusal("relay", name, "--server", "nats://127.0.0.1:1", "--user", "me")
    assert "is not running" in refusal("relay", name, "--server", "nats://127.0.0.1:1")

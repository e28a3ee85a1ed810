import pytest

from common.errors import InputError
from common.protocol.keys import new_lab_keys
from common.protocol.sockets import Security, guarded_endpoint

# Only strings are checked here; nothing is bound or contacted.
BEYOND = ["tcp://0.0.0.0:5570", "tcp://*:5570", "192.0.2.1:5570", "eth0:5570", "[::]:5570"]


@pytest.mark.parametrize("endpoint", ["tcp://127.0.0.1:5570", "localhost:1", "tcp://[::1]:*"])
def test_loopback_needs_nothing(endpoint):
    assert guarded_endpoint(endpoint, Security()).startswith(("tcp://127.0.0.1:", "tcp://[::1]:"))


@pytest.mark.parametrize("endpoint", [*BEYOND, "tcp://127.0.0.1.example:1", "127.0.0.1:1;a:2"])
def test_anything_else_needs_keys_or_consent(endpoint, caplog):
    with pytest.raises(InputError, match="--insecure"):
        guarded_endpoint(endpoint, Security())
    assert guarded_endpoint(endpoint, Security(new_lab_keys([])[0]))
    assert not caplog.text
    assert guarded_endpoint(endpoint, Security(insecure=True))
    assert "insecure" in caplog.text


@pytest.mark.parametrize("endpoint", ["5570", "tcp://127.0.0.1", "udp://a:1", "a:99999", ""])
def test_a_malformed_address_is_refused(endpoint):
    with pytest.raises(InputError, match="not an address"):
        guarded_endpoint(endpoint, Security())


def test_a_secret_is_not_in_the_repr():
    keys = new_lab_keys([])[0]
    assert keys.secret not in repr(Security(keys))

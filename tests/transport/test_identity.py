import pytest
import zmq.auth

from bgc_async import InputError
from bgc_async.transport import identity
from bgc_async.transport.identity import Listener, read_authorized, read_key_pair, write_keys


def test_keys_are_standard_certificates_with_a_private_secret(tmp_path):
    public, secret = write_keys(tmp_path / "new" / "a.b")
    assert secret.stat().st_mode & 0o777 == 0o600
    expected = tuple(key.decode() for key in zmq.auth.load_certificate(secret))
    assert read_key_pair(secret) == read_key_pair(public) == expected
    assert expected[1] not in public.read_text()
    with pytest.raises(InputError, match="has a key already"):
        write_keys(tmp_path / "new" / "a.b")
    secret.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_key_pair(secret)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_saved_again_on_windows_loads(tmp_path, encoding):
    public, _ = write_keys(tmp_path / "a")
    key = identity.read_public_key(public)
    public.write_text(public.read_text(), encoding=encoding, newline="\r\n")
    assert identity.read_public_key(public) == key


@pytest.mark.parametrize(
    "text", ["", "public-key = short", f'public-key = "{"~" * 40}"', f'public-key = "{"#" * 40}"']
)
def test_what_is_no_certificate_is_refused(tmp_path, text):
    (tmp_path / "a.key").write_text(text)
    with pytest.raises(InputError, match="not a ZeroMQ certificate"):
        identity.read_public_key(tmp_path / "a.key")


def test_workers_are_numbered_in_natural_order(tmp_path):
    for name in ("w10", "w2", "main"):
        write_keys(tmp_path / name)
    main = identity.read_public_key(tmp_path / "main.key")
    assert list(read_authorized(tmp_path, main)) == ["w2", "w10"]
    (tmp_path / "twin.key").write_text((tmp_path / "w2.key").read_text())
    with pytest.raises(InputError, match="same key"):
        read_authorized(tmp_path, main)


def test_a_password_opens_only_its_own_name():
    listener = Listener("ipc://x", ["first", "second"])
    assert listener.identify(b"PLAIN", [b"worker-1", b"second"]) == 1
    assert listener.identify(b"PLAIN", [b"worker-0", b"second"]) is None
    assert listener.identify(b"NULL", []) is None
    assert "second" not in repr(listener)

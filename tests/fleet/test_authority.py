from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from peerwatt_fleet import authority
from peerwatt_fleet.authority import Authority
from peerwatt_runtime.errors import PeerwattError
from tests.deploy.certificates import key_text, new_key, request_text

NOW = datetime(2027, 1, 1, tzinfo=UTC)


@pytest.fixture
def on_day(tmp_path):
    authority.create(tmp_path, NOW)
    return lambda day: Authority(tmp_path, NOW + timedelta(day))


def revoked(folder):
    return {f"{entry.serial_number:040x}" for entry in x509.load_pem_x509_crl((folder / "crl.pem").read_bytes())}


def test_a_certificate_is_used_again_until_its_last_ninety_days(on_day):
    key = new_key().public_key()
    first, _ = on_day(0).certify("7", key)
    assert on_day(639).certify("7", key) == (first, False)
    second, issued = on_day(641).certify("7", key)
    assert issued
    assert on_day(642).certify("7", key) == (second, False)
    assert on_day(642).expiry("7") == NOW + timedelta(641 + 730)


def test_a_server_with_another_name_gets_another_certificate(on_day):
    key = new_key().public_key()
    on_day(0).certify("server-mqtt", key, ["old.example.org", "192.0.2.1"])
    assert not on_day(1).certify("server-mqtt", key, ["192.0.2.1", "OLD.example.org"])[1]
    assert on_day(1).certify("server-mqtt", key, ["new.example.org", "192.0.2.1"])[1]


def test_revoking_a_home_takes_its_renewed_certificates_too_and_nobody_elses(on_day, tmp_path):
    key = new_key().public_key()
    paths = [on_day(day).certify("7", key, renew=True)[0] for day in (0, 1)]
    on_day(1).certify("8", new_key().public_key())
    assert (on_day(2).revoke("7"), on_day(2).revoke("7")) == (True, False)
    assert revoked(tmp_path) == {path.stem for path in paths}
    with pytest.raises(PeerwattError, match="has been revoked"):
        on_day(3).certify("7", key)


def test_a_new_key_revokes_the_certificate_of_the_old_one(on_day, tmp_path):
    old, _ = on_day(0).certify("7", new_key().public_key())
    on_day(1).certify("7", new_key().public_key())
    assert revoked(tmp_path) == {old.stem}


def test_a_request_cannot_choose_its_name(on_day, tmp_path):
    (request := tmp_path / "request").write_text(request_text(new_key(), "aggregator"))
    path, _ = on_day(0).certify("7", authority.read_request(request))
    assert x509.load_pem_x509_certificate(path.read_bytes()).subject.rfc4514_string() == "CN=7"


@pytest.mark.parametrize(
    ("text", "cause"),
    [("hello", "not a certificate request"), (request_text(ec.generate_private_key(ec.SECP384R1())), "P-256")],
    ids=["text", "curve"],
)
def test_a_bad_request_is_refused_with_its_cause(tmp_path, text, cause):
    (request := tmp_path / "request").write_text(text)
    with pytest.raises(PeerwattError, match=cause):
        authority.read_request(request)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("$ANSIBLE_VAULT;1.1", "encrypted"), (key_text(new_key()), "not the key")],
    ids=["vault", "other"],
)
def test_an_authority_without_its_own_key_signs_nothing(on_day, tmp_path, text, cause):
    (tmp_path / "ca.key").write_text(text)
    with pytest.raises(PeerwattError, match=cause):
        on_day(0).certify("7", new_key().public_key())

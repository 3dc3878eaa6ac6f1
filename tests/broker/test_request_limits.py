import pytest

from peerwatt_broker.web.guard import MAX_BODY_BYTES

HALF = MAX_BODY_BYTES // 2 - 20


def post(stepped, body):
    return stepped.api.post("/v1/sessions", content=body, headers={"Content-Type": "application/json"}).status_code


@pytest.mark.parametrize("body", ["[" * MAX_BODY_BYTES, '{"password":' + "[" * HALF + "]" * HALF + "}"], ids=len)
def test_the_deepest_json_that_fits_in_a_request_is_refused(stepped, body):
    assert post(stepped, body) in (400, 422)
    assert post(stepped, body + " " * 100) == 413

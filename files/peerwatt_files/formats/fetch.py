"""Fetches a document from a URL that the operator has named, within limits of time and size."""

import time
from urllib.parse import urlsplit

import requests
import urllib3

from peerwatt_files.formats.document import Document
from peerwatt_files.options import Options
from peerwatt_runtime.errors import PeerwattError

MAX_BYTES = 20 * 10**6
TIMEOUT_SECONDS = 20.0


def fetch(url: str, options: Options) -> Document:
    """Downloads a document. Messages leave out the query and any password, where services put their keys."""
    try:
        parts = urlsplit(url)
    except ValueError:
        raise PeerwattError("that is not an http(s) URL") from None
    name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    deadline, data = time.monotonic() + TIMEOUT_SECONDS, bytearray()
    try:
        # A redirect would send the request to a host that the operator never named.
        with requests.get(url, stream=True, timeout=TIMEOUT_SECONDS, allow_redirects=False) as response:
            if response.is_redirect:
                raise PeerwattError(f"{name} redirects elsewhere; name the address that it leads to")
            if response.status_code != 200:
                raise PeerwattError(f"{name} answered with status {response.status_code}")
            while chunk := response.raw.read1(2**16, decode_content=True):
                data += chunk
                if len(data) > MAX_BYTES:
                    raise PeerwattError(f"{name} sent more than the limit of {MAX_BYTES // 10**6} MB")
                if time.monotonic() > deadline:
                    raise requests.Timeout
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        raise PeerwattError(f"{name} did not answer within {TIMEOUT_SECONDS:g} s") from None
    except requests.exceptions.SSLError:
        raise PeerwattError(f"{name} has a certificate that cannot be verified") from None
    except (requests.RequestException, urllib3.exceptions.HTTPError):
        raise PeerwattError(f"cannot reach {name}, or its answer broke off") from None
    return Document(name, bytes(data), options)

import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market.protocol.nesting import MAX_DEPTH, shallow

TEXT = st.text('[]{}"\\é,', max_size=8)
VALUES = st.recursive(TEXT, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3))


def depth(value):
    if isinstance(value, str):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@given(VALUES, st.sampled_from(["", "[" * 100_000, "]" * 100_000]))
def test_the_limit_is_exact_and_brackets_in_strings_do_not_count(value, long_string):
    value = [long_string, value]
    while depth(value) < MAX_DEPTH:
        value = [value]
    text = json.dumps(value, ensure_ascii=False).encode()
    assert shallow(text) == text
    with pytest.raises(ValueError, match="nested too deeply"):
        shallow(b"[" + text + b"]")


def test_deep_json_ends_no_process_whose_recursion_limit_is_lifted():
    program = """
import sys, pytest
from peerwatt_chain.rpc import jsonrpc
from peerwatt_edge.meters.topics import Topic
from peerwatt_market.protocol import messages

sys.setrecursionlimit(100_000)  # As py_ecc does.
deep = b'{"a":' + b"[" * 131_000
assert Topic(topic="power", key="a").value(deep) is None
for parse in (messages.decode, jsonrpc.parse):
    pytest.raises(ValueError, parse, deep).match("this JSON")
"""
    subprocess.run([sys.executable, "-c", program], check=True)

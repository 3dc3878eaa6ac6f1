"""Follows a key down a Merkle-Patricia trie whose nodes are fetched by their hashes."""

from collections.abc import Callable, Sequence

from peerwatt_chain import codec
from peerwatt_market.protocol.crypto import keccak

EMPTY_ROOT = keccak(codec.encode(b""))
MAX_NODES = 65  # One for each half byte of a hashed key, and the leaf.
MAX_NODE_BYTES = 532  # A branch with sixteen hashes.


def lookup(root: bytes, key: bytes, fetch: Callable[[bytes], bytes]) -> bytes:
    """Returns the value under a key, or no bytes if the trie has none. Raises ValueError for a malformed node."""
    path = key.hex()
    node = b"" if root == EMPTY_ROOT else root
    for _ in range(MAX_NODES + 1):
        if node == b"":
            return b""
        # A node of under 32 bytes stands in its parent in place of its hash.
        match codec.decode(fetch(node)) if isinstance(node, bytes) else node:
            case [*children, bytes(value)] if len(children) == 16:
                if not path:
                    return value
                node, path = children[int(path[0], 16)], path[1:]
            case [bytes(packed), child] if packed and packed[0] < 0x40:
                # The first half byte holds two flags. After it comes padding, unless the path's length is odd.
                is_leaf, is_odd = packed[0] & 0x20, packed[0] & 0x10
                part = packed.hex()[1 if is_odd else 2 :]
                if is_leaf:
                    return bytes(child) if path == part else b""
                if not path.startswith(part):
                    return b""
                node, path = child, path[len(part) :]
            case _:
                break
    raise ValueError("a trie node is malformed")


def proven(root: bytes, key: bytes, proof: Sequence[bytes]) -> bytes:
    """Looks a key up in the nodes of a proof. Raises KeyError if they do not lead from the root to an answer."""
    if len(proof) > MAX_NODES or any(len(node) > MAX_NODE_BYTES for node in proof):
        raise ValueError("the proof is larger than any true one")
    return lookup(root, key, {keccak(node): node for node in proof}.__getitem__)

"""Reads a worker's Merkle log with tlog-scales, a client of C2SP logs that knows nothing of AgentKeys.

Usage: verify.py URL VERIFIER_KEY SIZE ROOT, where the last two are an earlier checkpoint's.
It prints the log's size and root, once every entry is shown to be under that root.
"""

import hashlib
import sys

from tlog_scales.backend import make_backend
from tlog_scales.reader import TilesReader
from tlog_scales.signing import Vkey

url, key, old_size, old_root = sys.argv[1:]
reader = TilesReader(make_backend(url))
checkpoint = reader.get_checkpoint()
checkpoint.verify(Vkey.from_string(key))
size, root = checkpoint.size, checkpoint.root_hash
reader.get_consistency_proof(int(old_size), size).check(bytes.fromhex(old_root), root)
for place in range(size):
    leaf = hashlib.sha256(b"\0" + reader.get_entry(place)).digest()
    reader.get_inclusion_proof(place, size).check(leaf, root)
print(size, root.hex())

"""The names and checksums of the HDF5 format, which docs/format.md describes. Later releases must read it too."""

import zlib
from typing import Any

import numpy as np

FORMAT_VERSION = 1

# HDF5 1.8 is the oldest layout with checksums on its own metadata, and every library in use reads it.
LIBRARY_VERSIONS = ("v108", "v108")

# A damaged heap of variable-length strings can hang the HDF5 library. So mpinu reads all its text from this one
# array of bytes, and the string attributes are copies for other readers.
MANIFEST = "checkpoint/manifest"
BLOCKS = "checkpoint/blocks"
SUMS = "checkpoint/sums/"
STATE = "checkpoint/state/"

_BYTES_AT_ONCE = 2**25


def checksum(values: Any) -> int:
    """The CRC-32 of an array or a dataset, over its elements in C order."""
    if not values.shape:
        return zlib.crc32(np.asarray(values[()], values.dtype).tobytes())
    row_bytes = values.dtype.itemsize * int(np.prod(values.shape[1:]))
    rows = max(1, _BYTES_AT_ONCE // max(1, row_bytes))
    total = 0
    for start in range(0, values.shape[0], rows):
        total = zlib.crc32(np.ascontiguousarray(values[start : start + rows]).reshape(-1).view(np.uint8).data, total)
    return total

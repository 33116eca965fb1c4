"""The offloaded copy: every compressed token's keys and values, at 8 bits, in host memory or in a folder.

`copy.py` is what a cache uses, and it has a `layer.py` for each layer. `blocks.py` quantises, `slabs.py` holds the
blocks, `places.py` counts them against a limit, and `transfer.py` brings them back to the device.
"""

from kvcompress.storage.offload.copy import OffloadedCopy, offloaded_bytes
from kvcompress.storage.offload.places import HOST_MEMORY, RECLAIMERS, OffloadError, parse_offload
from kvcompress.storage.offload.transfer import Transfer, bytes_fetched

__all__ = [
    "HOST_MEMORY",
    "RECLAIMERS",
    "OffloadError",
    "OffloadedCopy",
    "Transfer",
    "bytes_fetched",
    "offloaded_bytes",
    "parse_offload",
]

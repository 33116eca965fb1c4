"""The press under the name that it has in a clone. It lives in `kvcompress.integrations.kvpress`."""

from kvcompress.integrations.kvpress import KVCompressPress

__all__ = ["KVCompressPress"]

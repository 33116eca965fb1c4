"""Reading files as people save them, and writing files so that a crash leaves no half of one.

Whatever a reader decides or leaves out, it says in a warning on its logger. The libraries for formats and code pages
are imported only when a file needs them.
"""

from kvcompress.files.formats import read_text
from kvcompress.files.records import read_records
from kvcompress.files.unpacking import MAX_BYTES
from kvcompress.files.writing import atomic, write_text

__all__ = ["MAX_BYTES", "atomic", "read_records", "read_text", "write_text"]

"""Reading users' files, and writing ours atomically. A reader logs a warning about whatever it leaves out."""

from kvcompress.files.formats import read_text
from kvcompress.files.writing import atomic, write_text

__all__ = ["atomic", "read_text", "write_text"]

"""Bytes to text: the encoding is decided for each file."""

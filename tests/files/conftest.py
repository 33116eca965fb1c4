import pytest

from kvcompress.files import read_text


@pytest.fixture
def read(tmp_path):
    def read(data, encoding=None, name="a.txt"):
        (tmp_path / name).write_bytes(data)
        return read_text(tmp_path / name, encoding)

    return read

import logging
import os
import sys

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HF_DATASETS_OFFLINE"] = "1"

import pytest
import torch
from hypothesis import settings
from tiny import save_tiny, tiny

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
logging.getLogger("kvcompress.kernels.cpu.compiling").setLevel(logging.ERROR)  # any test may be the first to compile


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The command line, in an empty folder. It returns the exit code, the output and the errors."""
    from kvcompress.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["kvcompress", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def model():
    return tiny()


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """A small random chat model with a byte tokenizer, on disk."""
    return save_tiny(tmp_path_factory.mktemp("tiny"))


@pytest.fixture(scope="session")
def real():
    import kvcompress

    try:
        return kvcompress.load_model()
    except OSError as error:
        error.add_note("The tests run offline. Run `make model` first.")
        raise

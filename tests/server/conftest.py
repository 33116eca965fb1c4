from contextlib import closing
from importlib.util import find_spec

import pytest
from tiny import tiny

from kvcompress import PrefixStore

collect_ignore_glob = [] if find_spec("openai") else ["*"]


@pytest.fixture(scope="session")
def server():
    """A random model that never ends its answer, with a template that knows no tools."""
    from served import TOKENIZER, Served

    with closing(Served(tiny(), TOKENIZER, PrefixStore())) as served:
        yield served


@pytest.fixture(scope="session")
def agent():
    """A model that can think and call tools."""
    from served import Served, agent_tokenizer

    with closing(Served(tiny(vocab_size=264, eos_token_id=2), agent_tokenizer(), PrefixStore())) as served:
        yield served

"""The real engine on the kernels that a GPU runs, in Triton's interpreter. The oracle is transformers."""

import pytest
from engines import text
from hybrids import LOSSLESS, Family, assert_is_transformers, scored

from kvcompress.kernels.triton.launching import Launcher

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in exp")  # in a sigmoid, which then gives 0


@pytest.mark.parametrize("name", ["gpt_oss", "gemma2"])
def test_windows_sinks_and_caps_beside_a_segment_in_the_blocks(name, tmp_path, monkeypatch):
    monkeypatch.setenv("KVCOMPRESS_BACKEND", "triton")
    launch, launched = Launcher.__call__, set()

    def noted(launcher, *arguments):
        launched.add(launcher.kernel.__name__)
        launch(launcher, *arguments)

    monkeypatch.setattr(Launcher, "__call__", noted)
    prompts = [text(400), text(20, seed=1)]
    with Family.made(name, tmp_path) as family, family.engine(LOSSLESS) as engine:
        for prompt, output in zip(prompts, engine.run(prompts, scored(3)), strict=True):
            assert_is_transformers(output, family.model, prompt)
    assert launched >= {"decode_splits", "unpack_segments", "prefill_tiles"}

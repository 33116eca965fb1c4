"""Generate with transformers' tensor parallelism. Each rank holds and compresses its own key-value heads.

torchrun --nproc-per-node 2 integrations/tensor_parallel.py MODEL prompt.txt --keep 1/4
"""

import argparse
import json
import os
from pathlib import Path

import torch.distributed as dist
from transformers.distributed import DistributedConfig

from kvcompress import CompressedCache, CompressionConfig, load_model
from kvcompress.files import read_text
from kvcompress.serving.document import prompt_ids


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("prompt", type=Path)
    parser.add_argument("--method", nargs="+", default=["rehearsal"])
    parser.add_argument("--keep", default="1/4")
    parser.add_argument("--max-new-tokens", type=int, default=32)
    parser.add_argument("--encoding")
    args = parser.parse_args()

    text, configs = read_text(args.prompt, args.encoding), [CompressionConfig(name, args.keep) for name in args.method]
    model, tokenizer = load_model(
        args.model, distributed_config=DistributedConfig(tp_size=int(os.environ["WORLD_SIZE"]))
    )
    ids = prompt_ids(model, tokenizer, text)
    for config in configs:
        cache = CompressedCache(model, config)
        output = model.generate(ids, cache=cache, max_new_tokens=args.max_new_tokens, do_sample=False)
        result = {"rank": dist.get_rank(), "method": config.method, "kept": cache.kept()[:, 0].tolist()}
        print(json.dumps(result | {"answer": tokenizer.decode(output[0, ids.shape[1] :])}) + "\n", end="", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

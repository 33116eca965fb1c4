"""Generate with transformers' tensor parallelism. Each rank holds and compresses the KV cache of its own KV heads.

torchrun --nproc-per-node 2 integrations/tensor_parallel.py MODEL prompt.txt --memory 1/16
"""

import argparse
import json
import os
from pathlib import Path

import torch.distributed as dist
from transformers.distributed import DistributedConfig

from kvcompress import CompressedCache, CompressionConfig, load_model
from kvcompress.cache.document import prompt_ids
from kvcompress.cache.generation.prefill import generate_with
from kvcompress.files import read_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("prompt", type=Path)
    parser.add_argument("--method", nargs="+", default=["rehearsal"])
    parser.add_argument(
        "--memory",
        help="for all ranks together: a share of the full 16-bit cache, or a size such as 2GB (default: 1/8)",
    )
    parser.add_argument("--profile", type=Path, help="the model's profile, from `kvcompress calibrate`")
    parser.add_argument("--min-tokens", type=int, help="a text stays exact until it has this many tokens")
    parser.add_argument("--keep", help="the share of the tokens to keep, in place of --memory")
    parser.add_argument("--bits", type=int, help="quantise keys and values to 2, 4 or 8 bits")
    parser.add_argument("--max-new-tokens", type=int, default=32)
    parser.add_argument("--encoding")
    parser.add_argument(
        "--save", type=Path, help="write the cache here, one file per rank, and report from those files"
    )
    args = parser.parse_args()

    text = read_text(args.prompt, args.encoding)
    settings = {"memory": args.memory, "min_tokens": args.min_tokens, "bits": args.bits, "profile": args.profile}
    configs = [CompressionConfig(name, args.keep, **settings) for name in args.method]
    distributed = DistributedConfig(tp_size=int(os.environ["WORLD_SIZE"]))
    model, tokenizer = load_model(args.model, distributed_config=distributed)
    ids = prompt_ids(model, tokenizer, text)
    for config in configs:
        cache = CompressedCache(model, config)
        output = generate_with(model, cache, ids, max_new_tokens=args.max_new_tokens, do_sample=False)
        if args.save:
            cache.save(args.save)
            cache = CompressedCache.load(args.save, model)
        result = {
            "rank": dist.get_rank(),
            "method": config.method,
            "kept": cache.kept()[:, 0].tolist(),
            "answer": tokenizer.decode(output[0, ids.shape[1] :]),
        }
        print(json.dumps(result) + "\n", end="", flush=True)  # one write, so that the ranks' lines do not mix
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

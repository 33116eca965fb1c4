"""A profile with random parts, for the tiny models with GQA."""

import torch

from kvcompress import Profile
from kvcompress.cache.hf.host.profiles import sample_of


def made_up(model, seed=0):
    generator = torch.Generator().manual_seed(seed)
    layers = range(model.config.num_hidden_layers)
    roots = {layer: torch.randn(2, 16, 32, generator=generator) for layer in layers}
    queries = {layer: torch.randn(2, 2, 32, 16, generator=generator).bfloat16() / 4 for layer in layers}
    metrics = {layer: root @ root.mT for layer, root in roots.items()}
    return Profile(sample_of(model), metrics, queries)

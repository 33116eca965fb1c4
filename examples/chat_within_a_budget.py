"""A chat whose cache never grows past its budget plus 256 tokens and a turn.

Prints: Ingrid
"""

import torch

from kvcompress import CompressedCache, CompressionConfig, load_model

model, tokenizer = load_model()
cache = CompressedCache(model, CompressionConfig(budget=128, when="always"))
turns = [
    "My sister is called Ingrid.",
    "Here is my list: " + "bread, milk, eggs, tea, " * 35,
    "What is my sister called?",
]

messages: list[dict[str, str]] = []
ids = torch.empty(1, 0, dtype=torch.long)
rendered = ""  # the text that `ids` stand for
for turn in turns:
    messages.append({"role": "user", "content": turn})
    text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
    # Tokenise only the new text: a reply that is decoded and encoded again need not give back the cached tokens.
    new_ids = tokenizer.encode(text.removeprefix(rendered), add_special_tokens=False, return_tensors="pt")
    prompt = torch.cat([ids, new_ids], 1)
    ids = model.generate(prompt, attention_mask=torch.ones_like(prompt), cache=cache, max_new_tokens=16)
    reply = ids[0, prompt.shape[1] :]
    messages.append({"role": "assistant", "content": tokenizer.decode(reply, skip_special_tokens=True)})
    rendered = text + tokenizer.decode(reply)
    print(f"[{cache.get_seq_length()} seen, {cache.kept().float().mean():.0f} kept] {messages[-1]['content']}")

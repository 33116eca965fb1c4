"""Pass a compressed cache to generate().

Prints: 4172
"""

import kvcompress

model, tokenizer = kvcompress.load_model()
text = "The gate opens with the code 4172. " + "It rained all day, and nobody came up the road. " * 30
inputs = tokenizer(text + "The gate opens with the code", return_tensors="pt")

cache = kvcompress.CompressedCache(model, kvcompress.CompressionConfig(memory="1/16"))
output = model.generate(**inputs, cache=cache, max_new_tokens=6)
print(tokenizer.decode(output[0, -6:]))
print(f"{cache.get_seq_length()} tokens seen, {cache.kept().float().mean():.0f} entries a head, {cache.nbytes} bytes")

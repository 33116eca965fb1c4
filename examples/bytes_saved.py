"""Compress every generate() of a model, and see how many bytes that saves. The README shows this script.

Prints: 4172
"""

import kvcompress

model, tokenizer = kvcompress.load_model()  # SmolLM2-135M-Instruct, or any causal model of yours
kvcompress.enable(model)  # a text of 4096 tokens or more gets 1/8 of its KV cache; a shorter one stays exact

prompt = "The gate code is 4172. " + "It rained all day. " * 700 + "The gate code is"
output = model.generate(**tokenizer(prompt, return_tensors="pt"), max_new_tokens=6, return_dict_in_generate=True)
print(tokenizer.decode(output.sequences[0, -10:]).strip())

cache = output.cache  # output.past_key_values in transformers 5.2 and 5.17
full = cache.get_seq_length() * 23_040  # this model's bytes a token, in 16 bits
print(f"{cache.nbytes / 1e6:.1f} MB in place of {full / 1e6:.1f} MB: {(full - cache.nbytes) / 1e6:.1f} MB saved")

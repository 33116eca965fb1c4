"""`kvcompress show`: one HTML page of what a compressed KV cache keeps of a text.

`counts.py` counts the cache's bits by token and its bytes by head. `pieces.py` cuts the text where its tokens end, and
`page.py` shades each piece by its tokens' counts.
"""

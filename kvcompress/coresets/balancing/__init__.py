"""The paper's methods, which halve a head so that every query in a ball sees nearly the same output.

`gram` and `walks` are compiled by numba. The other modules import them only inside the functions that run them, so
that a program that uses none of these methods never loads numba.
"""

PAPER_RANK = 256  # the most columns that the paper gives a Gram matrix's factor

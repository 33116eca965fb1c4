"""The four experiments of Cohen's paper on coresets of a KV cache, and the code that they share.

`kvcompress.coresets` and `kvcompress.coresets.balancing` explain the paper's terms: coreset, halving, level, walk and
rho. Here a *head* is one KV head of one layer, written L07H01, and an *instance* is one head at one prompt.

The paper has four checks, marked "Gate:" here. Each refuses a run whose numbers would look right and mean nothing.
"""

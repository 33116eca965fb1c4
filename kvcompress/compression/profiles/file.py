"""The file format of a profile, version 1.

It is one safetensors file, with no pickle. A damaged file, or one of a newer version, is refused. Other metadata than
this is ignored.

    metadata          content
    format, version   "kvcompress.profile" and "1"
    checksum          the same as in a saved cache, which `kvcompress.storage.saved` specifies
    model             JSON with the model's `name` and its number of `layers`

L numbers a layer, H counts its KV heads, G the query heads of each, and m the queries of each query head. Dk and Dv are
the dimensions of a key and of a value.

    tensor               shape          content
    weights.NAME         [up to 16]     float32: the start of the weight NAME, or of its diagonal if a matrix
                         [E, up to 16]  the same for each of a stack of E matrices, such as experts
    weights.NAME.up      [E, up to 16]  the same for the second half of a stacked `gate_up_proj`
    value_metrics.L      [H, Dv, Dv]    optional, float32: how much an error in a head's output changes the replies
    question_queries.L   [H, G, m, Dk]  optional, bfloat16: queries without RoPE, scaled so that q.k is the logit
"""

from kvcompress.storage.saved.format import FileFormat

PROFILE_FILE = FileFormat("kvcompress.profile", 1, "profile", written_by="`kvcompress calibrate` or Profile.save")

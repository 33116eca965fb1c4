"""The tuned constants of the rehearsal method and of the KV cache's quantiser, each with its reason.

They are grouped by the method's four steps, which `compression/rehearsal/` explains. A comment gives the trade-off
that a constant controls. Unless it derives the value, the value was found by tuning, and has no theory behind it.

The tuning used the five tuning documents of `eval/documents.py`, and tasks made from its two books with `seed=1`. The
models were SmolLM2-135M and a 4-bit copy of Gemma 3 270M. The bit widths, the opening, the weights of step 2 and the
handling of a prompt's end were also tuned on SmolLM3-3B, with XQuAD's `split=tune`. Tune on these and on nothing
that docs/results.md reports. Block sizes that affect only speed, and numerical guards, stay beside their loops.
"""

# Step 1: collect queries, by replay and by shifting RoPE. `Rehearsal.tokens` sets how many tokens are replayed.

# The replay is cut into spans of this many tokens. A span must be long enough for the model to start copying it, and
# shorter spans sample more places in the text.
SPAN_TOKENS = 128
# The model needs this many tokens of a span to find its place in the text, so the predictor does not learn from them.
# A short span gives up only one token in so many, so that some are left to learn from.
CUE_TOKENS = 4
CUE_ONE_IN = 4
# The replay starts with this much of the text's opening, because the opening holds the chat template and the
# instructions, which every question attends to. It is limited to an eighth of a short text, and half of a short replay.
OPENING_TOKENS = 64
OPENING_ONE_IN = 8
OPENING_ONE_IN_REPLAYED = 2
# One forward pass replays at most this many tokens, which bounds its activations and its attention among them.
REPLAY_PASS_TOKENS = 512
# Near the model's position limit a pass starts early, and misses the last entries. It may miss one in so many.
REPLAY_MISSES_ONE_IN = 4
# A tight budget replays this many times as many tokens, because predicted peaks are too rough a guide to tell
# look-alike facts apart when few entries can be kept.
TIGHT_REPLAY_FACTOR = 4
# The refit uses every second replayed token, and at most this many, because its time and memory grow with them.
REFERENCE_STRIDE = 2
MAX_REFERENCE_TOKENS = 1024

# The prefill's queries are recorded for this many tokens. A prompt's later chunks use fewer, because a refit follows.
# A later turn uses more, because it is compressed for good, and replays less.
RECORDED_QUERIES = 128
CHUNK_RECORDED_QUERIES = 64
TURN_RECORDED_QUERIES = 256
# The latest tokens are always among them, because they are the most like the tokens that come next. The other
# methods use only these. If less than this share of them was recorded, those tokens are replayed to get their queries.
LATEST_QUERIES = 32
MIN_RECORDED_SHARE = 0.5
# Each is shifted to a random one of this many coming positions. More favours long replies over the first tokens.
QUERY_HORIZON = 256
# In a chunk, one in so many goes past the prompt's end, because the reply will attend to the chunk's entries too.
REPLY_QUERY_ONE_IN = 2
# A profile's queries are spread over this many positions after the prompt, where a question and its answer will be.
QUESTION_HORIZON = 64

# Step 2: score each entry by attention times effect.

# Peak attention is predicted as this root of itself. Most peaks are tiny, and a few large ones would decide the fit.
PEAK_ROOT = 4
# The predictor's ridge is this times the number of features, because it has few replayed entries to learn from.
PEAK_RIDGE = 0.6
# A new predictor is averaged with the earlier one, which gets this weight, because two replays know more than one.
EARLIER_PREDICTOR_WEIGHT = 0.5

# A peak is weighted by (surprisal in nats + offset) ** power, because a token that the model can guess need not be
# retrieved. The discount is mild, because a line that is easy to guess may still tell look-alike facts apart.
SURPRISAL_OFFSET = 0.5
SURPRISAL_POWER = 0.4
# The next token's surprisal has this share of the weight, because some heads find a token through the one before it.
NEXT_TOKEN_SHARE = 0.3
# Surprisal is capped at this many nats, which fits in its byte and bounds the weight of any one token.
MAX_SURPRISAL = 8
# Its softmax runs over the distinct tokens in a window of this length, which is far cheaper than the vocabulary.
SURPRISAL_WINDOW = 2048
# It is not measured in a pass of fewer tokens, such as a decode step, because it would cost too much time there.
MIN_SURPRISAL_TOKENS = 32

# An entry's attention is its peak plus this times its RMS attention from the shifted queries. More favours
# continuing the text, and less favours retrieving from it.
RMS_WEIGHT = 6.0
# A head with diffuse attention needs slots for centroids. So its k-th slot gains weight / k ** decay times the summed
# mean attention times effect of the entries from there on down. More takes slots away from the retrieval heads.
DIFFUSE_WEIGHT = 12.0
DIFFUSE_DECAY = 0.75

# Step 3: give each entry 0, 2, 3, 4 or 8 bits at one price.

# An entry's error at each bit width, relative to its error if it is evicted. These are tuned, not derived.
RELATIVE_ERROR = {2: 0.4, 3: 0.09, 4: 0.03, 8: 0.0001}
# Under an ample budget quantisation loses more than eviction does, so more entries should get 8 bits.
AMPLE_RELATIVE_ERROR = RELATIVE_ERROR | {4: 0.05}
# A budget is *tight* if at 4 bits it would keep fewer than one entry in 7, as 1/32 does. Only then do 2 bits pay.
TIGHT_ONE_IN = 7
# A budget is *ample* if it would keep one entry in 3 or more, as 1/8 does. Then 3 bits do not pay either.
AMPLE_ONE_IN = 3
# In between, 3 bits are offered if a key and a value have this many numbers together. A smaller entry gains little
# from them, because its steps, log-weight and position take as many bytes as before.
MIN_DIMS_FOR_3_BITS = 256
# The first token gets this many bits, because it draws most of the attention. All sinks do, where one bit width
# serves the other entries.
SINK_BITS = 8
# Under `memory`, a method that cannot choose bit widths uses this one, which rehearsal offers under every budget.
DEFAULT_BITS = 4

# Step 4: merge what is evicted, and refit.

# A head gives one slot in 20 to centroids, or more if its attention is diffuse, within these bounds. Centroids stand
# for the evicted entries' attention, but each displaces an exact entry, and k-means takes time in proportion to them.
SLOTS_PER_CENTROID = 20
MIN_CENTROIDS = 12
MAX_CENTROIDS = 64
# To save time, k-means runs this many iterations on a sample of this size, and then one more on all entries.
KMEANS_ITERATIONS = 2
KMEANS_SAMPLE = 512
# In k-means, the values' spread is scaled to this share of the keys'. More gives a cluster like values, and less
# gives it like attention.
KMEANS_VALUE_SHARE = 0.5

# The refit changes the log-weights and the values of only so many of the most attended entries, to bound its cost.
REFITTED_LOG_WEIGHTS = 256
REFITTED_VALUES = 128
# The log-weights get this many multiplicative updates, each of which costs time.
LOG_WEIGHT_ITERATIONS = 4
# These pull the refit toward no change. Less fits the collected queries better, but risks overfitting them.
LOG_WEIGHT_DAMPING = 0.3
VALUE_RIDGE = 0.1

# Chunked prefill and long generations. `compression/phase.py` explains the phases.

# Under `memory`, a prompt is prefilled in chunks of this many tokens. Longer chunks lose less, and raise the peak.
# A GPU takes longer ones, which need fewer launches. Ask `work_sizes` in storage/devices.py for a device's length.
CHUNK_TOKENS = 1024
MAX_GPU_CHUNK_TOKENS = 8192
# Later tokens wait exactly until they number a quarter of the compressed ones, within these bounds. Longer waits make
# compressions rarer and better, and take more memory.
WAITING_ONE_IN = 4
MIN_INTERVAL = 256
MAX_INTERVAL = 1024
# Chunks wait unquantised until the cache reaches this many budgets, which makes appends rarer in a long prompt. The
# promised peak is 1.5 budgets and a chunk, one layer of which may be in float32.
MAX_BUDGETS_IN_PREFILL = 1.4
# The chunks' quantised entries may take this many budgets, so that the refit at the prompt's end has a choice.
MAX_BUDGETS_APPENDED = 1.125
# An append needs this many times the bytes of the protected entries. With less it would keep hardly any others.
MIN_APPEND_FACTOR = 2
# An append's bit widths are final, so they are chosen at the price that this many times its even share of the budget
# would give, which is near the price at the prompt's end. Any further bytes keep more entries.
BIT_WIDTH_SHARE_FACTOR = 1.5
# The first chunk replays its tokens at a position offset of this share of the tokens to come, because many heads
# retrieve only from nearby. With a much larger offset, heads that do retrieve from most of the text would fail too.
REPLAY_OFFSET_SHARE = 0.45
# If this many tokens are to come, it replays so many times as much, because its predictor must serve them all. Under a
# tight budget, TIGHT_REPLAY_FACTOR takes this factor's place.
LONG_PROMPT_TOKENS = 4096
LONG_PROMPT_REPLAY_FACTOR = 2
# Later tokens get up to this many times their even share of the budget, because the latest are attended to most.
GROWTH_SHARE_FACTOR = 2
# A later refit leaves this share of a fixed size free, so that the next few compressions can append. One inside
# a prompt leaves the later chunks their even share, or this share if theirs would be too little for an append.
APPEND_HEADROOM = 0.1

# Offloading. `compression/offload/` explains it. The choice of entries was tuned on SmolLM3-3B, with 20 questions of
# FairytaleQA's `split=tune`. The rule for quotes was tuned on which tokens it fetches in the agent's `split=tune`.

# Each head takes back so many entries, at this bit width. More lose less, and take memory and time in each decode step.
TAKEN_ENTRIES = 256
TAKEN_BITS = 8
# They are chosen by the queries of so many of a turn's tokens. The last LATEST_QUERIES are always among those.
TURN_QUERIES = 64
# An entry also gets this times the mean attention of so many tokens before it and after it, because an answer attends
# to the same passage as its question, but to other tokens there. Choosing again every 8 or 16 steps of an answer
# lowered the KL divergence by only 14% or 8%, for a reading of the whole copy each time.
PASSAGE_WEIGHT = 3.0
PASSAGE_TOKENS = (64, 32)
# By bit width: what is gained by taking back an entry that the segment holds, relative to one that it has evicted.
HELD_ERROR = {2: 0.75, 3: 0.55, 4: 0.4, 8: 0.1}
# This replaces RELATIVE_ERROR under a tight budget. The entries that must be exact are taken back, so the segment does
# better with more entries at fewer bits.
OFFLOADED_RELATIVE_ERROR = {2: 0.08, 3: 0.03, 4: 0.014, 8: 0.0001}
# A quote's tokens are fetched in blocks of this length, as far as so many tokens ahead. They displace all but this many
# of the entries that the turn chose.
QUOTE_BLOCK_TOKENS = 32
QUOTE_AHEAD = 8
LASTING_ENTRIES = 128
# An answer quotes the text if so many of its last tokens, or more, stand there in at most so many places. The longest
# match wins, up to this many tokens. A looser rule starts a quote sooner, and fetches more often in vain.
QUOTE_MATCH = 4
QUOTE_PLACES = 2
QUOTE_CONTEXT = 16

# Quantisation. `storage/quantiser.py` explains the scheme.

# A channel's scale is variance ** (3/8) / sensitivity ** (1/8). Plain rounding is best at the powers 1/4 and 1/4, and
# perfect error feedback at 1/2 and 0. These lie halfway.
VARIANCE_POWER = 0.375
SENSITIVITY_POWER = 0.125
# A variance from few vectors is unreliable, so it is pulled toward the head's mean variance, as if by this many more.
VARIANCE_PRIOR_VECTORS = 16
# A head's mean and scales are fitted to a sample of about so many entries, to save time.
BASIS_SAMPLE = 1024
# Error feedback rounds the channels in this many blocks. More blocks cancel more error, and run more operations.
FEEDBACK_BLOCKS = 8
# This share of the metric's mean diagonal damps the feedback. Without it, large corrections would run off the grid.
FEEDBACK_DAMPING = 0.05
# The stretch that makes a quantised vector unbiased is limited to this range, because it is a ratio that can blow up.
STRETCH_RANGE = (0.7, 1.5)

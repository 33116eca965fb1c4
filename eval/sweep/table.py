"""Writes the sweep's outcomes as a Markdown page, eval/results/families.md."""

from collections import Counter, defaultdict

import transformers

from eval.sweep.checks import CRASHES, NO_ATTENTION, NOT_BUILT, PASSES, REFUSED, WRONG, Outcome
from eval.sweep.families import CLASSES

_OPENING = """\
# Model families

`make sweep` generates this file, so do not edit it. The sweep builds a tiny random model of each causal-LM and
image-text family in transformers {version}, gives it text on the CPU in float32, and checks that:

- `keep=1` gives the stock model's logits;
- eviction gives the logits of the model's own attention with the evicted KV entries masked;
- a padded sequence gives the same logits in a batch as alone;
- the KV cache stays within `memory=`;
- saving and loading change nothing.

Of the {total} families tried, {in_scope} have attention that goes through `AttentionInterface` and a tiny stock model
that runs. **{passes} of those pass ({share:.1%})**, {refused} are refused with the reason, {wrong} are wrong and
{crashes} crash. A family that was not built is untested: the sweep could not shrink its config to a stock model
that generates from text. *Warns* says what the default method must do without, at some cost in quality.

| outcome | note | families |
| --- | --- | --- |
"""


def page(outcomes: dict[str, Outcome]) -> str:
    """The whole page. Families with the same verdict and note share a row."""
    counts = Counter(outcome.verdict for outcome in outcomes.values())
    in_scope = len(outcomes) - counts[NOT_BUILT] - counts[NO_ATTENTION]
    text = _OPENING.format(
        version=transformers.__version__,
        total=len(outcomes),
        in_scope=in_scope,
        share=counts[PASSES] / max(1, in_scope),
        **{verdict: counts[verdict] for verdict in (PASSES, REFUSED, WRONG, CRASHES)},
    )
    alike = defaultdict(list)
    for family, outcome in sorted(outcomes.items()):
        alike[Outcome(NOT_BUILT) if outcome.verdict == NOT_BUILT else outcome].append(f"`{family}`")
    order = [PASSES, WRONG, CRASHES, REFUSED, NO_ATTENTION, NOT_BUILT]
    for outcome in sorted(alike, key=lambda outcome: (order.index(outcome.verdict), outcome.note)):
        text += f"| {outcome.verdict} | {outcome.note} | {', '.join(alike[outcome])} |\n"
    untried = [f"`{family}`" for family in sorted(CLASSES.keys() - outcomes.keys())]
    if untried:
        text += f"| not tried | the sweep was stopped early | {', '.join(untried)} |\n"
    return text

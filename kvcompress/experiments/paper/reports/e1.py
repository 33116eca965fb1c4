"""E1's tables and figure. Each head counts once, with its median over prompts."""

import math
from collections import Counter

import numpy as np

from kvcompress.coresets import bounds
from kvcompress.experiments.harness.report import Report, grouped, median, rows_where
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper import published as paper

EPS = 0.1
_LARGEST_SHOWN = 5  # heads
_DERIVED = {
    "largest": lambda row: max(row["query_head_radii"]),
    "smallest": lambda row: min(row["query_head_radii"]),
    "split": lambda row: max(row["query_head_radii"]) / min(row["query_head_radii"]),
    "less_4": lambda row: row["key_radius_less_4"] / row["key_radius"],
    "less_32": lambda row: row["key_radius_less_32"] / row["key_radius"],
}
_MEASURED = ("rho", "rho_p99", "rho_uncentred", "key_radius", "query_radius", "key_radius_uncentred", "key_bias")


def head_name(layer: int, head: int) -> str:
    return f"L{layer:02}H{head:02}"


def by_head(rows: list[Row]) -> list[Row]:
    """One row for each head, with its medians over the prompts."""
    heads = []
    for group in grouped(rows, "layer", "head").values():
        head = {name: group[0][name] for name in ("layer", "head", "key_dim", "value_dim")}
        head |= {name: median(group, name) for name in (*_MEASURED, "tokens")}
        head |= {name: median(map(derive, group)) for name, derive in _DERIVED.items()}
        head["rho_second"] = median(_rho_under_query_head(row, 1) for row in group)
        head["rho_smallest"] = median(_rho_under_query_head(row, -1) for row in group)
        heads.append(head)
    return heads


def _rho_under_query_head(row: Row, rank: int) -> float | None:
    """Rho for one query head of the group, by rank from the largest radius. None if the group is a single head."""
    radii = sorted(row["query_head_radii"], reverse=True)
    return radii[rank] * row["key_radius"] if len(radii) > 1 else None


def _discrepancy_bound_is_below_cache(head: Row) -> bool:
    log_size = bounds.log_discrepancy_size(head["rho"], EPS, head["key_dim"], head["value_dim"])
    return log_size <= math.log(head["tokens"])


def census_report(rows: list[Row]) -> Report:
    report = Report("E1: the census of centred rho")
    measured = rows_where(rows, kind="head")
    heads = by_head(measured)
    rho = np.array([head["rho"] for head in heads])
    discrepancy = np.mean([_discrepancy_bound_is_below_cache(head) for head in heads])
    sampling = np.mean([bounds.log_sampling_size(head["rho"], EPS) < math.log(head["tokens"]) for head in heads])
    key_biases = [head["key_bias"] for head in heads if not math.isnan(head["key_bias"])]
    found = {
        "median rho": median(rho),
        "median rho, 99th-percentile queries": median(heads, "rho_p99"),
        "median rho, second-largest query head": median(_grouped_heads(heads), "rho_second"),
        "median e^rho": bounds.spell(median(rho)),
        "median e^rho, 99th-percentile queries": bounds.spell(median(heads, "rho_p99")),
        "share of heads with e^rho <= 1e3": np.mean(rho <= math.log(1e3)),
        "share of heads with e^rho >= 1e6": np.mean(rho >= math.log(1e6)),
        "median uncentred rho": median(heads, "rho_uncentred"),
        "smallest rho": rho.min(),
        "10th percentile": np.quantile(rho, 0.1),
        "90th percentile": np.quantile(rho, 0.9),
        "largest rho": rho.max(),
        "median key radius": median(heads, "key_radius"),
        "median query radius": median(heads, "query_radius"),
        "median rho, natural text": median(by_head(rows_where(measured, natural=True)), "rho"),
        "median rho, random tokens": median(by_head(rows_where(measured, natural=False)), "rho"),
        "largest key-bias norm": max(key_biases, default=None),
        "share of heads whose sampling bound is below the cache": sampling,
        "share of heads whose discrepancy bound is below the cache": discrepancy,
    }
    quintiles = np.array_split(sorted(grouped(heads, "layer")), 5)
    for number, layers in enumerate(quintiles, 1):
        found[f"layer quintile {number}"] = median([head for head in heads if head["layer"] in layers], "rho")
    report.findings = found
    prompts = len(grouped(measured, "prompt"))
    paper.comparison_table(
        report, "Centred rho", f"{len(heads)} heads, {prompts} prompts; bounds at eps = {EPS}.", found, paper.E1
    )
    split = {label: median(heads, name) for label, name in zip(paper.E1_SPLIT, _DERIVED, strict=True)}
    paper.comparison_table(report, "Query heads and trimmed radii", "Medians over heads.", split, paper.E1_SPLIT)
    _largest_heads(report, heads)

    by_length = grouped([row for row in rows if "length" in row], "length")
    lengths = {length: by_head(by_length[length]) for length in sorted(by_length)}
    _context_length(report, rows, lengths)
    reasons = Counter(row["reason"] for row in rows_where(rows, kind="skip"))
    report.table("Skipped prompts", "", ["reason", "prompts"], reasons.items())
    report.draw(_figure, heads, lengths)

    median_head = sorted(heads, key=lambda head: head["rho"])[len(heads) // 2]
    meaningful = _discrepancy_bound_is_below_cache(median_head)
    asymptotic = found["share of heads with e^rho >= 1e6"] > 0.5
    bound = "below the cache size: meaningful" if meaningful else "above the cache size: not meaningful"
    most = "Most heads have e^rho >= 1e6: asymptotic" if asymptotic else "At most half of the heads have e^rho >= 1e6"
    report.verdict = (
        f"Pre-registered rule: at the median head the discrepancy bound is {bound}. {most}. "
        "The paper: not meaningful, asymptotic."
    )
    return report


def _grouped_heads(heads: list[Row]) -> list[Row]:
    """The KV heads that several query heads share (GQA)."""
    return [head for head in heads if not math.isnan(head["rho_second"])]


def _largest_heads(report: Report, heads: list[Row]) -> None:
    """Show whether a single query head is what makes rho large."""
    largest = sorted(_grouped_heads(heads), key=lambda head: head["rho"], reverse=True)[:_LARGEST_SHOWN]
    if not largest:
        return
    typical = median(heads, "rho")
    table = []
    for head in largest:
        figures = [head["rho"], head["rho_second"], head["rho_smallest"], head["rho_second"] / typical]
        table.append([head_name(head["layer"], head["head"]), *figures])
    report.table(
        "The heads with the largest rho",
        "Rho under single query heads of the group. In the paper, the second-largest brings all but one of Qwen's "
        "heads above 200 to within about twice the median head's rho.",
        ["head", "rho", "second-largest query head", "smallest", "second-largest over the median head"],
        table,
    )


def _context_length(report: Report, rows: list[Row], lengths: dict[int, list[Row]]) -> None:
    names = ("key_radius", "query_radius", "rho")
    table = []
    for length, heads in lengths.items():
        prompts = len(grouped(rows_where(rows, length=length), "prompt"))
        medians = [median(heads, name) for name in names]
        smallest = min(head["rho"] for head in heads)
        table.append([length, prompts, *medians, smallest, *paper.E1_LENGTHS.get(length, (None, None))])
    report.table(
        "Context length",
        "Medians over heads. The documents differ between the long buckets.",
        ["tokens", "prompts", "key radius", "query radius", "rho", "smallest rho", "paper's rho: Qwen", "Llama"],
        table,
    )
    if len(lengths) < 2:
        return
    log_lengths = np.log(list(lengths))
    log_medians = {name: np.log(np.median(_by_length_and_head(lengths, name), 1)) for name in names}
    slopes = {name: np.polyfit(log_lengths, log_medians[name], 1)[0] for name in names}
    error = None  # a line through two points has no standard error
    if len(lengths) > 2:
        _, covariance = np.polyfit(log_lengths, log_medians["rho"], 1, cov=True)
        error = math.sqrt(covariance[0, 0])
    rho = _by_length_and_head(lengths, "rho")
    resampled = np.random.default_rng(0).integers(rho.shape[1], size=(2000, rho.shape[1]))
    resampled_slopes, _ = np.polyfit(log_lengths, np.log(np.median(rho[:, resampled], 2)), 1)
    low, high = np.quantile(resampled_slopes, [0.025, 0.975])
    figures = slopes["rho"], error, low, high, slopes["key_radius"], slopes["query_radius"]
    exponent = dict(zip(paper.E1_EXPONENT, figures, strict=True))
    report.findings["exponent"] = exponent
    paper.comparison_table(
        report, "Exponent in context length", "95% bootstrap interval over heads.", exponent, paper.E1_EXPONENT
    )


def _by_length_and_head(lengths: dict[int, list[Row]], name: str) -> np.ndarray:
    return np.array([[head[name] for head in heads] for heads in lengths.values()])


def _figure(report: Report, heads: list[Row], lengths: dict[int, list[Row]]) -> None:
    caption = (
        "(a) Each point is a head. (b) Dashes mark e^rho = 1e3 and 1e6. (c) The band is the 10th to 90th percentile."
    )
    profile, distribution, growth = report.figure("census", caption, columns=3)
    rho = [head["rho"] for head in heads]
    layers = grouped(heads, "layer")
    profile.plot([head["layer"] for head in heads], rho, ".", alpha=0.5)
    profile.plot(list(layers), [median(group, "rho") for group in layers.values()], color="C0")
    profile.axhline(median(rho), linestyle="--", color="grey")
    profile.set(title="(a) by layer", xlabel="layer", ylabel="rho", ylim=(0, None))
    distribution.ecdf(rho)
    for threshold in (1e3, 1e6):
        distribution.axvline(math.log(threshold), linestyle="--", color="grey")
    distribution.set(title="(b) over heads", xlabel="rho", ylabel="share of heads", xlim=(0, None))
    low, middle, high = np.quantile(_by_length_and_head(lengths, "rho"), [0.1, 0.5, 0.9], 1)
    growth.plot(list(lengths), middle, "o-")
    growth.fill_between(list(lengths), low, high, alpha=0.2)
    growth.set(title="(c) by context length", xlabel="tokens", ylabel="rho", xscale="log", ylim=(0, None))
    growth.set_xticks(list(lengths), map(str, lengths))
    growth.set_xticks([], minor=True)

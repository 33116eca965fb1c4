"""E1's tables and figure. Each head counts once, with its median over prompts."""

import math
from collections import Counter

import numpy as np
from scipy.stats import linregress

from kvcompress.coresets import bounds
from kvcompress.experiments.harness.report import Report, grouped, having, median
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.paper import published as paper

EPS = 0.1
_DERIVED = {
    "largest": lambda row: max(row["query_head_radii"]),
    "smallest": lambda row: min(row["query_head_radii"]),
    "split": lambda row: max(row["query_head_radii"]) / min(row["query_head_radii"]),
    "less_4": lambda row: row["key_radius_less_4"] / row["key_radius"],
    "less_32": lambda row: row["key_radius_less_32"] / row["key_radius"],
}
_MEASURED = ("rho", "rho_p99", "rho_uncentred", "key_radius", "query_radius", "key_radius_uncentred", "key_bias")


def by_head(rows: list[Row]) -> list[Row]:
    return [
        {name: group[0][name] for name in ("layer", "head", "key_dim", "value_dim")}
        | {name: median(group, name) for name in (*_MEASURED, "tokens")}
        | {name: median(map(derive, group)) for name, derive in _DERIVED.items()}
        for group in grouped(rows, "layer", "head").values()
    ]


def census_report(rows: list[Row]) -> Report:
    report, measured = Report("E1: the census of centred rho"), having(rows, kind="head")
    heads = by_head(measured)
    rho = np.array([head["rho"] for head in heads])
    layers = np.array_split(sorted(grouped(heads, "layer")), 5)

    def below_cache(head: Row) -> tuple[bool, bool]:
        discrepancy = bounds.log_discrepancy_size(head["rho"], EPS, head["key_dim"], head["value_dim"])
        return discrepancy <= math.log(head["tokens"]), bounds.log_sampling_size(head["rho"], EPS) < math.log(
            head["tokens"]
        )

    discrepancy, sampling = np.mean([below_cache(head) for head in heads], 0)
    found = report.findings = {
        "median rho": median(rho),
        "median rho, 99th-percentile queries": median(heads, "rho_p99"),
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
        "median rho, natural text": median(by_head(having(measured, natural=True)), "rho"),
        "median rho, random tokens": median(by_head(having(measured, natural=False)), "rho"),
        "largest key-bias norm": max((h["key_bias"] for h in heads if not math.isnan(h["key_bias"])), default=None),
        "share of heads whose sampling bound is below the cache": sampling,
        "share of heads whose discrepancy bound is below the cache": discrepancy,
        **{
            f"layer quintile {i + 1}": median([h for h in heads if h["layer"] in band], "rho")
            for i, band in enumerate(layers)
        },
    }
    prompts = len(grouped(measured, "prompt"))
    paper.beside(
        report, "Centred rho", f"{len(heads)} heads, {prompts} prompts; bounds at eps = {EPS}.", found, paper.E1
    )
    split = {label: median(heads, name) for label, name in zip(paper.E1_SPLIT, _DERIVED, strict=True)}
    paper.beside(report, "Query heads and trimmed radii", "Medians over heads.", split, paper.E1_SPLIT)

    lengths = {n: by_head(group) for n, group in sorted(grouped([r for r in rows if "length" in r], "length").items())}
    _context_length(report, rows, lengths)
    report.table(
        "Skipped prompts", "", ["reason", "prompts"], Counter(r["reason"] for r in having(rows, kind="skip")).items()
    )
    _figure(report, heads, lengths)

    meaningful = below_cache(sorted(heads, key=lambda head: head["rho"])[len(heads) // 2])[0]
    asymptotic = found["share of heads with e^rho >= 1e6"] > 0.5
    bound = "below the cache size: meaningful" if meaningful else "above the cache size: not meaningful"
    most = "Most heads have e^rho >= 1e6: asymptotic" if asymptotic else "At most half of the heads have e^rho >= 1e6"
    report.verdict = (
        f"Pre-registered rule: at the median head the discrepancy bound is {bound}. {most}. "
        "The paper: not meaningful, asymptotic."
    )
    return report


def _context_length(report: Report, rows: list[Row], lengths: dict[int, list[Row]]) -> None:
    names = ("key_radius", "query_radius", "rho")
    report.table(
        "Context length",
        "Medians over heads. The documents differ between the long buckets.",
        ["tokens", "prompts", "key radius", "query radius", "rho", "smallest rho", "paper's rho: Qwen", "Llama"],
        (
            [
                n,
                len(grouped(having(rows, length=n), "prompt")),
                *(median(heads, name) for name in names),
                min(head["rho"] for head in heads),
                *paper.E1_LENGTHS.get(n, (None, None)),
            ]
            for n, heads in lengths.items()
        ),
    )
    if len(lengths) < 2:
        return
    x = np.log(list(lengths))
    tables = {name: np.array([[head[name] for head in heads] for heads in lengths.values()]) for name in names}
    fits = {name: linregress(x, np.log(np.median(table, 1))) for name, table in tables.items()}
    resampled = np.random.default_rng(0).integers(tables["rho"].shape[1], size=(2000, tables["rho"].shape[1]))
    low, high = np.quantile(np.polyfit(x, np.log(np.median(tables["rho"][:, resampled], 2)), 1)[0], [0.025, 0.975])
    error = fits["rho"].stderr if len(lengths) > 2 else None
    figures = fits["rho"].slope, error, low, high, fits["key_radius"].slope, fits["query_radius"].slope
    report.findings["exponent"] = exponent = dict(zip(paper.E1_EXPONENT, figures, strict=True))
    paper.beside(
        report, "Exponent in context length", "95% bootstrap interval over heads.", exponent, paper.E1_EXPONENT
    )


def _figure(report: Report, heads: list[Row], lengths: dict[int, list[Row]]) -> None:
    caption = "(a) One point a head. (b) Dashes mark e^rho = 1e3 and 1e6. (c) The band is the 10th to 90th percentile."
    profile, distribution, growth = report.figure("census", caption, columns=3)
    rho, layers = [head["rho"] for head in heads], grouped(heads, "layer")
    profile.plot([head["layer"] for head in heads], rho, ".", alpha=0.5)
    profile.plot(list(layers), [median(group, "rho") for group in layers.values()], color="C0")
    profile.axhline(median(rho), linestyle="--", color="grey")
    profile.set(title="(a) by layer", xlabel="layer", ylabel="rho", ylim=(0, None))
    distribution.ecdf(rho)
    for threshold in (1e3, 1e6):
        distribution.axvline(math.log(threshold), linestyle="--", color="grey")
    distribution.set(title="(b) over heads", xlabel="rho", ylabel="share of heads", xlim=(0, None))
    low, middle, high = np.quantile([[head["rho"] for head in group] for group in lengths.values()], [0.1, 0.5, 0.9], 1)
    growth.plot(list(lengths), middle, "o-")
    growth.fill_between(list(lengths), low, high, alpha=0.2)
    growth.set(title="(c) by context length", xlabel="tokens", ylabel="rho", xscale="log", ylim=(0, None))
    growth.set_xticks(list(lengths), map(str, lengths))
    growth.set_xticks([], minor=True)

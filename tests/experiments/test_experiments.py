import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from accelerate import cpu_offload
from tiny import byte_tokenizer, close, tiny, tokens

from kvcompress.experiments import run
from kvcompress.experiments.corpus import Document, read_corpus
from kvcompress.experiments.harness.experiment import Workspace
from kvcompress.experiments.harness.report import grouped, rows_where
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.paper import published
from kvcompress.experiments.paper.capture import capture
from kvcompress.experiments.paper.dumps import HeadDump
from kvcompress.experiments.paper.metrics import Errors, concentration, key_radius
from kvcompress.experiments.paper.prompts import bucket_prompts
from kvcompress.experiments.paper.reports.crossings import crossings, highest_slope_count, size_ratio, slope_fit
from kvcompress.experiments.paper.reports.e1 import census_report
from kvcompress.experiments.paper.reports.e2 import matched_size_report
from kvcompress.experiments.paper.reports.e4 import scaling_report
from kvcompress.storage.entries import KVEntries

TEXT = read_corpus([])[0].text
E4 = {"preset": "smoke", "pairs": 256, "queries": 20, "tai_rhos": [], "uncapped_rhos": [], "methods": "uniform,halving"}


@pytest.mark.parametrize("family", ["llama", "qwen3", "gemma3_text"])
def test_captured_tensors_reproduce_the_models_attention_output(family):
    model = tiny(family)
    outputs = []
    model.model.layers[1].self_attn.o_proj.register_forward_pre_hook(lambda _, args: outputs.append(args[0]))
    ids = tokens(30)[0].tolist()
    first = capture(model, ids, 3)
    output = outputs[1].view(2, 2, 16)  # of the first decode step, which also attends to its own entry
    whole = capture(model, [*ids, first.tokens[0].item()], 1)
    close((first.queries[1][:, :, 0] @ whole.keys[1].mT).softmax(2) @ whole.values[1], output)
    close(first.keys[1], whole.keys[1][:, :30])
    assert list(first.keys) == ([1, 3] if family == "gemma3_text" else [0, 1])


def test_metrics_have_their_closed_forms():
    keys = torch.tensor([[3.0], [-1], [-1], [-1]]) + 7
    assert (key_radius(keys), key_radius(keys, 1)) == (3, 1)
    assert concentration(keys, torch.zeros(2, 1)) == pytest.approx((4, 0.25))
    values = 5 * torch.eye(4)
    assert Errors(keys, values, torch.zeros(1, 1))(KVEntries.plain(keys, values)[:2]).item() == pytest.approx(
        math.sqrt(1 / 2 - 1 / 4)
    )


def test_documents_are_filed_by_the_nine_tenths_rule():
    sizes = {"short": 89, "under the floor": 90, "small": 179, "large": 180, "larger": 900, "spare": 899}
    documents = [Document(name, ("ab" * 450)[:size]) for name, size in sizes.items()]
    prompts = bucket_prompts(documents, byte_tokenizer(), [100, 200], 2, 2)
    assert [prompt.length for prompt in prompts] == [100, 200, 100, 100, 200, 200, 0, 0]
    assert [prompt.document is None for prompt in prompts[:6]] == [False, False, True] * 2
    assert {prompt.name: prompt.skipped for prompt in prompts if prompt.skipped} == {
        "short": "its 89 tokens fill under nine tenths of 100",
        "under the floor": "its 90 tokens are under the floor of 100",
        "spare": "the 200-token bucket is full",
    }


def test_gate_a_percentile_of_too_few_queries(folder, tmp_path):
    with pytest.raises(ValueError, match="99th percentile of 98 queries"):
        run("e1", tmp_path, model=folder, steps=49)


def test_gate_two_radii_that_disagree(model, tmp_path):
    dump = HeadDump.of(capture(model, tokens(9)[0].tolist(), 2), 0, 0)
    replace(dump, query_radius=1.02 * dump.query_radius).save(tmp_path / "dump")
    with pytest.raises(ValueError, match="two query radii disagree"):
        HeadDump.load(tmp_path / "dump")


def test_gate_random_tokens_for_natural_text(real):
    tokenizer = real[1]
    noise = tokenizer.decode(np.random.default_rng(0).integers(300, len(tokenizer), 600))
    assert len(bucket_prompts([Document("prose", TEXT)], tokenizer, [512], 1, 0)) == 1
    with pytest.raises(ValueError, match="noise looks like random tokens"):
        bucket_prompts([Document("noise", noise)], tokenizer, [512], 1, 0)


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    model = tiny("qwen2")
    for index, layer in enumerate(model.model.layers):
        # A random model has no bias, and its attention is so flat that no entry is a heavy hitter.
        layer.self_attn.q_proj.weight.data *= 4
        layer.self_attn.k_proj.bias.data = (1 + index) * torch.tensor([0.1, 0.25]).repeat_interleave(16)
    options = {"out": tmp_path_factory.mktemp("runs"), "model": (model, byte_tokenizer()), "preset": "smoke"}
    run("e1", **options, lengths=[200], short_lengths=[50, 100], steps=50)
    return options


def test_gate_a_mask_that_never_fires(workspace, tmp_path):
    shutil.copytree(workspace["out"] / "e1", tmp_path / "e1")
    options = workspace | {"out": tmp_path, "tokens": 50, "steps": 2, "methods": "uniform"}
    with pytest.raises(ValueError, match=r"mask never fired.*Lower keep"):
        run("e3", **options, keep=1)
    assert run("e3", **options, keep=0.5)["settings"]["keep"] == [0.5]  # the refused run has not taken the folder


def test_e1_rows_are_the_papers_quantities(workspace):
    rows = read_rows(workspace["out"] / "e1/rows.jsonl")
    (row,) = rows_where(rows, kind="head", natural=True, layer=1, head=1)
    captured = capture(workspace["model"][0], workspace["model"][1].encode(TEXT)[:200], 50)
    keys = captured.keys[1][1].numpy()
    norms = captured.queries[1][1].norm(dim=2).numpy()
    kappa = np.linalg.norm(keys - keys.mean(0), axis=1).max()
    expected = [kappa * norms.max(), kappa * np.percentile(norms, 99), np.linalg.norm(keys, axis=1).max() * norms.max()]
    assert [row["rho"], row["rho_p99"], row["rho_uncentred"]] == pytest.approx(expected, rel=1e-5)
    assert rows_where(rows, kind="skip")

    planted = [row | {"rho": (1 + row["head"]) * row["length"] ** 0.25} for row in rows if "rho" in row]
    exponent = census_report(planted).findings["exponent"]
    assert [exponent[name] for name in ("exponent of rho", "interval, low", "interval, high")] == pytest.approx(
        [0.25] * 3
    )


def test_e1_gives_each_head_the_norm_of_its_own_key_bias(workspace):
    rows = read_rows(workspace["out"] / "e1/rows.jsonl")
    biases = {(row["layer"], row["head"]): row["key_bias"] for row in rows_where(rows, kind="head")}
    assert biases == pytest.approx({(0, 0): 0.4, (0, 1): 1.0, (1, 0): 0.8, (1, 1): 2.0})
    assert census_report(rows).findings["largest key-bias norm"] == pytest.approx(2.0)


def test_e1_reports_rho_under_the_second_largest_query_head(workspace):
    planted = []
    for row in rows_where(read_rows(workspace["out"] / "e1/rows.jsonl"), kind="head"):
        largest = 50 if (row["layer"], row["head"]) == (1, 0) else 4
        planted.append(row | {"key_radius": 10, "query_head_radii": [1, largest, 3, 2], "rho": 10 * largest})
    report = census_report(planted)
    assert report.findings["median rho, second-largest query head"] == 30
    (table,) = (table for table in report.tables if table.title == "The heads with the largest rho")
    assert table.rows[0] == ["L01H00", 500, 30, 10, 0.75]


@pytest.fixture(scope="module")
def e2(workspace):
    census = (workspace["out"] / "e1/rows.jsonl").read_bytes()
    summary = run("e2", **workspace, heads=3, sphere_queries=50)
    assert (workspace["out"] / "e1/rows.jsonl").read_bytes() == census
    return summary, read_rows(workspace["out"] / "e2/rows.jsonl")


def oracles_errors(keys, values, queries, size):
    """The error at each query, if we keep the `size` entries that get the most attention from them all."""
    weights = (queries @ keys.T).softmax(1)
    best = weights.sum(0).topk(size).indices
    approximate = (queries @ keys[best].T).softmax(1) @ values[best]
    return (approximate - weights @ values).norm(dim=1) / values.norm(dim=1).max()


def test_e2_measures_every_cell_on_the_censuss_heads(workspace, e2):
    summary, rows = e2
    cells = rows_where(rows, kind="cell")
    assert len(list(workspace["out"].glob("dumps/*"))) == 3
    assert len(cells) == 3 * 5 * (6 * 2 + 2)
    assert all(row["size"] == int(200 * row["keep"]) for row in cells)
    assert summary["verdict"].count("not met") == 2


def test_e2_ranks_the_oracle_above_every_query_oblivious_method(workspace, e2):
    cells = rows_where(e2[1], kind="cell", keep=0.25)
    errors = {name: np.mean([row["real_mean"] for row in group]) for name, group in grouped(cells, "method").items()}
    assert errors["heavy_hitter"] < min(errors[name] for name in published.OBLIVIOUS)
    assert errors["rehearsal"] < errors["uniform"]

    for row in rows_where(cells, method="heavy_hitter"):
        (path,) = workspace["out"].glob(f"dumps/{row['head']}-*")
        dump = HeadDump.load(path)
        expected = oracles_errors(dump.keys, dump.values, dump.queries, 50)
        assert [row["real"], row["real_mean"]] == pytest.approx([expected.max().item(), expected.mean().item()])


def test_e2_records_each_level_of_each_walk(e2):
    summary, rows = e2
    walks = grouped(rows_where(rows, kind="level"), "method", "unit", "seed")
    assert {name for name, _, _ in walks} == {"balancekv", "halving", "halving_recentred"}
    assert len(walks) == 3 * 3 * 2
    for levels in walks.values():
        assert [level["held"] for level in levels] == [200, 100, 50, 25, 24, 12, 6]
    assert summary["findings"]["levels"]["halving"]["signings"] == 3 * 2 * 7
    assert summary["findings"]["balancekv_flagged"] == "0 of 3"


def test_e2_counts_failed_trials_and_flagged_instances(e2):
    rows = [dict(row) for row in e2[1]]
    first, second, *_ = rows_where(rows, kind="level", method="halving")
    first.update(trials=2)
    second.update(trials=4, accepted=False, residual=0.5)
    flagged = rows_where(rows, kind="level", method="balancekv")
    flagged[0].update(degenerate=True)
    flagged[1].update(degenerate=True)
    flagged[-1].update(underflowed=True)
    findings = matched_size_report(rows).findings
    totals = findings["levels"]["halving"]
    assert [totals[name] for name in ("redrawn", "most trials", "kept though failed")] == [2, 4, 1]
    assert totals["largest residual"] == 0.5
    assert findings["balancekv_flagged"] == "2 of 3"


def test_a_launched_process_finishes_the_census_that_it_needs(workspace, tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    shutil.copytree(workspace["out"] / "e1", tmp_path / "e1")
    assert run("e3", **workspace | {"out": tmp_path}, steps=2)["shard"] == [2, 2]


def test_e3_loops_agree_until_the_tokens_diverge(workspace):
    summary = run("e3", **workspace, heads=4, steps=8)
    rows = read_rows(workspace["out"] / "e3/rows.jsonl")
    assert len(rows) == 4 * 5 * 2 and len(summary["findings"]["ratios"]) == 5
    assert summary["findings"]["shared_gap"] < 1e-4
    assert all(min(row["open"]) > 0 and len(row["closed"]) == 8 for row in rows_where(rows, method="uniform"))
    assert any(row["open"] != row["closed"] for row in rows_where(rows, diverged=True))
    assert {row["size"] for row in rows_where(rows, method="balancekv")} == {40, 160}

    # No mask changes the first layer's queries. So the open loop's are the full model's, also after the divergence.
    model, tokenizer = workspace["model"]
    reference = capture(model, tokenizer.encode(TEXT)[:640], 8)
    (row,) = rows_where(rows, method="heavy_hitter", keep=1 / 16, head="L00H01")
    queries = reference.queries[0][1].flatten(0, 1)
    errors = oracles_errors(reference.keys[0][1].double(), reference.values[0][1].double(), queries.double(), 40)
    assert row["tracked"] < 6
    assert row["open"] == pytest.approx(errors.view(2, 8).amax(0).tolist(), abs=1e-4)


def curve(rho, seed, crossing):
    about = {"family": "sphere", "key_dim": 2, "value_dim": 1, "method": "m", "rho": rho, "seed": seed}
    rows = [about | {"size": size, "worst": 0.1 * (crossing / size) ** 0.5, "at_cap": False} for size in (4, 64, 4096)]
    return [*rows, about | {"size": 8192, "worst": 9.0, "at_cap": True}]


def fitted(size):
    return crossings([row for rho in (1, 2, 4, 6) for seed in (0, 1) for row in curve(rho, seed, size(rho, seed))], 0.1)


def test_crossings_slopes_and_the_exclusion_and_dagger_rules():
    plain = fitted(lambda rho, seed: 5 * math.exp(rho * (1 + seed / 5)))
    assert slope_fit(plain) == pytest.approx({"slope": 1.1, "low": 1, "high": 1.2, "dagger": False})
    assert slope_fit(fitted(lambda rho, seed: math.exp(rho)))["dagger"]
    assert slope_fit(fitted(lambda rho, seed: 0.1 * math.exp(rho)))["slope"] is None
    assert slope_fit(fitted(lambda rho, seed: 100 + rho))["slope"] is None
    uniform = rows_where(fitted(lambda rho, seed: 100), rho=1)
    assert size_ratio(rows_where(fitted(lambda rho, seed: [20, 1][seed]), rho=1), uniform) == pytest.approx(0.2)
    assert size_ratio(rows_where(fitted(lambda rho, seed: 1), rho=1), uniform) is None


def test_the_papers_own_slopes_give_its_count_of_highest_slopes():
    configurations = {}
    for (family, value_dim, method), by_key_dim in published.E4_SLOPES.items():
        for key_dim, slope in by_key_dim.items():
            configurations.setdefault((family, key_dim, value_dim), {})[method] = slope
    assert highest_slope_count(configurations.values()) == (12, 12)

    one_variant_lower = {"uniform": 0.5, "balancekv": 0.7, "halving": 0.9, "halving_recentred": 0.6}
    excluded = {"uniform": None, "balancekv": 0.7, "halving": 0.9}
    assert highest_slope_count([one_variant_lower, excluded, {"halving": 1.0}]) == (0, 1)


def test_the_median_upward_step_leaves_out_falls_the_cap_and_large_rho():
    rows = []
    for rho, errors in {1: [0.5, 0.51, 0.2, 0.23, 9], 2: [0.5, 0.3, 0.38, 0.1, 9], 6: [0.1, 0.6, 0.1, 0.6, 9]}.items():
        about = {"kind": "grid", "family": "sphere", "key_dim": 2, "value_dim": 1, "method": "uniform", "seed": 0}
        for size, worst in zip((4, 8, 16, 32, 8192), errors, strict=True):
            rows.append(about | {"rho": rho, "size": size, "worst": worst, "at_cap": size == 8192})
    assert scaling_report(rows, 0.1, 256).findings["fits"]["median upward step"] == pytest.approx(0.03)


@pytest.fixture(scope="module")
def e4(tmp_path_factory):
    out = tmp_path_factory.mktemp("e4")
    summary = run("e4", out, **E4)
    return out / "e4", summary


def test_the_walk_balances_the_separation_instance_at_every_seed(e4):
    """The witness value is a closed form in the sum of the signs, so only that sum tells of the walk."""
    rows = rows_where(read_rows(e4[0] / "rows.jsonl"), kind="separation")
    assert len(rows) == 8
    assert e4[1]["findings"]["largest_sign_sum"]["256"] <= 2  # as in the paper; random signs sum to about 16
    assert all(row["walk"] > math.sqrt(256) / math.e and row["greedy"] < math.e for row in rows)
    assert json.loads((e4[0] / "summary.json").read_text())["versions"]["torch"] == torch.__version__


@pytest.mark.parametrize("share", [0.001, 0.37, 0.9999])
def test_a_killed_run_resumes_with_no_row_lost_or_doubled(e4, tmp_path, share):
    whole = (e4[0] / "rows.jsonl").read_bytes()
    (tmp_path / "e4").mkdir()
    (tmp_path / "e4/settings.json").write_bytes((e4[0] / "settings.json").read_bytes())
    (tmp_path / "e4/rows.jsonl").write_bytes(whole[: int(share * len(whole))])
    run("e4", tmp_path, **E4)
    assert (tmp_path / "e4/rows.jsonl").read_bytes() == whole


def test_other_settings_or_another_model_are_refused(e4, workspace):
    with pytest.raises(ValueError, match="queries was 20, now 21"):
        run("e4", e4[0].parent, **E4 | {"queries": 21})
    with pytest.raises(ValueError, match="model_digest was"):
        run("e2", **workspace | {"model": (tiny("qwen2", seed=1), byte_tokenizer())})


def test_fine_tunes_that_differ_only_in_offloaded_weights_have_other_digests(tmp_path):
    def digest(seed):
        model = cpu_offload(tiny(seed=seed), torch.device("cpu"))
        return Workspace(tmp_path, "small", (model, byte_tokenizer())).identity["model_digest"]

    assert digest(0) == digest(0) != digest(1)


def test_shards_must_cover_the_grid_exactly_once(e4, tmp_path):
    run("e4", tmp_path, shard=(2, 2), **E4)
    with pytest.raises(ValueError, match="0 times"):
        run("e4", tmp_path, merge=True, **E4)
    run("e4", tmp_path, shard=(1, 2), **E4)
    run("e4", tmp_path, merge=True, **E4)
    assert (tmp_path / "e4/rows.jsonl").read_bytes() == (e4[0] / "rows.jsonl").read_bytes()
    run("e4", tmp_path, shard=(5, 5), **E4)
    with pytest.raises(ValueError, match="2 times"):
        run("e4", tmp_path, merge=True, **E4)

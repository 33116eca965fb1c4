import re


def test_bench_checks_the_back_end_and_reports_both_caches(run, folder):
    status, output, _ = run("bench", "--model", folder, "--tokens", 2048, "--memory", "1/2")
    assert status == 0 and "cpu, which agrees with the portable path" in output
    sizes = [re.search(rf"{name} .* s +[\d.]+ +([\d.]+) MiB", output)[1] for name in ("memory 1/2", "full cache")]
    assert sizes == ["0.2", "1.0"]  # 2048 tokens of 512 bytes in float32


def test_bench_stops_at_a_kernel_that_is_wrong(run, monkeypatch, folder):
    monkeypatch.setattr("kvcompress.attention.sample.difference", lambda *_: 0.5)
    status, output, _ = run("bench", "--model", folder, "--tokens", 10)
    assert status == 1 and "DIFFERS" in output and "tokens a second" not in output


def test_bench_refuses_more_tokens_than_the_model_has_positions(run, folder):
    status, _, errors = run("bench", "--model", folder, "--tokens", 5000)
    assert status == 2 and "4096 positions" in errors

"""Choosing a back end, and checking it on first use."""

import warnings
from types import SimpleNamespace

import fake_device
import pytest
import torch
from calls import make_call
from fake_device import DEVICE

from kvcompress.attention import attend, backends, portable
from kvcompress.attention.backends import check_backend

HEAD_DIMS = (16, 16)


@pytest.fixture
def kernels(monkeypatch):
    """Stands in for the Triton back end, on the fake device. It is right until a test breaks it."""
    kernels = SimpleNamespace(attend=portable.attend, sum_attention=portable.sum_attention, accepts=lambda *call: True)
    monkeypatch.setattr(backends, "load", {"triton": kernels, "portable": portable}.get)
    monkeypatch.setattr(backends, "_TRITON_DEVICE", "fake")
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    with fake_device.running():
        yield kernels
    backends._triton_works.cache_clear()


def crashing(*call):
    raise RuntimeError("no compiler")


def test_kernels_that_agree_are_checked_once_and_then_used(kernels):
    assert check_backend(DEVICE, torch.float32, HEAD_DIMS) == ("triton", 0, True)
    kernels.attend = lambda *call: "from the kernel"
    assert make_call([[9]], device=DEVICE).through(attend) == "from the kernel"
    assert backends.backend_name(torch.device(DEVICE), torch.float32, (576, 512)) == "portable"
    assert backends.backend_name(torch.device(DEVICE), torch.float64, HEAD_DIMS) == "portable"


@pytest.mark.parametrize(
    ("name", "broken", "message"),
    [
        ("attend", crashing, "failed .RuntimeError: no compiler"),
        ("attend", lambda *call: portable.attend(*call) * torch.nan, "differ .* by inf"),
        (
            "attend",
            lambda query, layer, buffer, *rest: portable.attend(query, layer, buffer._replace(mask=None), *rest),
            "differ",
        ),
        ("sum_attention", lambda *call: portable.sum_attention(*call[:4], None), "differ"),
    ],
)
def test_kernels_that_fail_or_differ_give_one_warning_and_the_portable_path(kernels, name, broken, message):
    setattr(kernels, name, broken)
    call = make_call([[9]], device=DEVICE)
    state = torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match=message):
        assert call.error(call.through(attend)) < 2e-5
    with warnings.catch_warnings(action="error"):
        assert call.error(call.through(attend)) < 2e-5
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("capability", "head_dim", "name"), [((7, 5), 256, "portable"), ((7, 5), 128, "triton"), ((8, 0), 256, "triton")]
)
def test_wide_heads_on_a_t4_take_the_portable_path_at_once(kernels, monkeypatch, capability, head_dim, name):
    checks = []
    monkeypatch.setattr(backends, "_TRITON_DEVICE", "cuda")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(backends.sample, "difference", lambda *arguments: checks.append(arguments) or 0.0)
    assert backends.backend_name(torch.device("cuda", 0), torch.float16, (head_dim, head_dim)) == name
    assert len(checks) == (name == "triton")


def test_the_variable_forces_a_back_end_with_no_check(kernels, monkeypatch):
    kernels.attend = crashing
    kernels.launching = SimpleNamespace(INTERPRETED=False)
    call = make_call([[9]], device=DEVICE)
    monkeypatch.setenv(backends.VARIABLE, "portable")
    with warnings.catch_warnings(action="error"):
        call.through(attend)
    assert check_backend("cpu", torch.float32).name == "portable"
    monkeypatch.setenv(backends.VARIABLE, "triton")
    with pytest.raises(RuntimeError, match="no compiler"):
        make_call([[9]], device=DEVICE).through(attend)  # a layer keeps its back end until it is compressed again
    kernels.attend = lambda *call: portable.attend(*call) * 1.1
    assert check_backend(DEVICE, torch.float32, HEAD_DIMS) == ("triton", pytest.approx(0.1), False)


@pytest.mark.parametrize(
    ("value", "device", "message"),
    [("cuda", "cpu", "portable, cpu, triton"), ("cpu", DEVICE, "cannot serve"), ("triton", "cpu", "cannot serve")],
)
def test_a_bad_value_of_the_variable_is_refused(kernels, monkeypatch, value, device, message):
    kernels.launching = SimpleNamespace(INTERPRETED=False)
    monkeypatch.setenv(backends.VARIABLE, value)
    with pytest.raises(ValueError, match=f"KVCOMPRESS_BACKEND={value} .*{message}"):
        make_call([[9]], device=device).through(attend)


def test_the_cpu_back_end_agrees_with_the_portable_path(monkeypatch):
    monkeypatch.delenv(backends.VARIABLE, raising=False)
    name, difference, agrees = check_backend("cpu", torch.float32, HEAD_DIMS)
    assert name == "cpu" and 0 < difference < 1e-4 and agrees

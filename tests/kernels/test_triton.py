"""The Triton kernels against the torch path: on a GPU; or else compiled for two cards, and run on the CPU."""

import inspect
import re
import shutil

import numpy as np
import pytest
import torch
from conftest import close, hard_windows

import emgtorch
import emgtorch.functional as F
from emgtorch.benchmark.peers import arch_log_likelihood
from emgtorch.benchmark.timing import Bench

# A fallback must not pass for a kernel.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::emgtorch.EmgtorchWarning")]


@pytest.fixture(autouse=True, params=[75, 80, 90], ids="sm_{}".format)
def card(request, device, monkeypatch):
    if device.type == "cuda":
        yield None
        return
    if not (hasattr(pytest.importorskip("triton.language"), "tuple") and shutil.which("gcc")):
        pytest.skip("it needs --device cuda, or gcc and a Triton that has tuples")
    from ptx import Emulator

    from emgtorch.kernels import backend
    from emgtorch.kernels.gpu import launch

    card = Emulator(request.param)
    monkeypatch.setattr(launch, "run_on_device", card.run)
    monkeypatch.setattr(backend, "_failed", set())
    monkeypatch.setattr(backend, "_checked", set())
    yield card
    assert card.launches or card.edit.__name__ != "<lambda>", "no kernel ran"


def both(function, *arguments):
    for backend in "triton", "torch":
        with emgtorch.use_backend(backend):
            yield function(*arguments)


@pytest.mark.parametrize(("order", "constant"), [(4, True), (9, False)])
def test_ar(emg, device, order, constant):
    x = torch.cat([emg[0] + 512, hard_windows()[[0, 1, 3]], torch.full((1, 200), torch.nan)]).to(device)
    x = torch.cat([x, torch.sin(0.3 * torch.arange(200).to(x))[None]]).requires_grad_()
    ours, theirs = both(F.fit_ar, x, order, constant)
    for a, b in zip(ours, theirs, strict=True):
        close(a, b, 1e-7)
    close(
        *(torch.autograd.grad(sum(part[:3].sin().sum() for part in fit[:3]), x)[0] for fit in (ours, theirs)),
        1e-6,
    )


@pytest.mark.parametrize("starts", ["ranked", "fixed"])
def test_garch_values_and_gradients(emg, device, starts):
    e = torch.cat(
        [
            F.fit_ar(emg[0], 4).residuals[:, :24],
            hard_windows()[[0, 1, 3], -24:],
            torch.full((1, 24), torch.inf),
        ]
    )
    e = e.to(device).requires_grad_()
    ours, theirs = both(F.fit_garch, e, 1, 1, starts)
    close(ours.log_likelihood, theirs.log_likelihood, 1e-6)
    assert ours.status[[0, 1, 2, 3, 6]].tolist() == theirs.status[[0, 1, 2, 3, 6]].tolist()
    close(
        *(
            torch.autograd.grad(sum(part[:3].sum() for part in (*fit[:4], fit.variance)), e)[0]
            for fit in (ours, theirs)
        ),
        1e-5,
    )


def with_gradients(function, x):
    """Its values and their gradients, from the kernel and from the torch path."""
    x = x.clone().requires_grad_()
    for values in both(function, x):
        yield values, torch.autograd.grad(values.sin().sum(), x)[0]


@pytest.mark.parametrize(("p", "q"), [(2, 2), pytest.param(1, 2, marks=pytest.mark.long)])
def test_garch_of_higher_orders(emg, device, p, q):
    e = torch.cat([F.fit_ar(emg[0], 4).residuals[:, :60], torch.zeros(1, 60)]).to(device)
    ours, theirs = with_gradients(
        lambda e: torch.cat([own.view(4, -1) for own in F.fit_garch(e, p, q)[:4]], 1), e
    )
    close(ours[0], theirs[0], 1e-5)
    close(ours[1], theirs[1], 1e-4)


@pytest.mark.parametrize("order", [1, 5])
def test_burg(emg, device, order):
    x = torch.cat([emg[0], hard_windows()[:2]])[:, :50].to(device)
    for ours, theirs in zip(*with_gradients(lambda x: F.fit_burg(x, order), x), strict=True):
        close(ours, theirs)


@pytest.mark.parametrize("channels", [3, 10, 17])
def test_the_covariance_logarithm(device, channels):
    x = torch.randn(2, channels, 80, dtype=torch.float64)
    x[0, 0], x[0, 1] = 0, x[0, 2]
    features = emgtorch.FeatureSet([{"log_covariance": {"differences": 1}}])
    for ours, theirs in zip(*with_gradients(features, x[: 1 + (channels < 17)].to(device)), strict=True):
        close(ours, theirs, 1e-6)


@pytest.mark.long
def test_real_windows_reach_the_likelihood_bar(real, device):
    x = Bench(real, device, 1).windows(100 if device.type == "cuda" else 20).flatten(0, 1).to(device)
    ours, theirs = both(lambda: F.fit_garch(F.fit_ar(x).residuals))
    e = F.fit_ar(x.cpu().double()).residuals
    reached = F.garch_log_likelihood(e, *(part.cpu() for part in ours[:3])).numpy()
    assert np.mean(reached >= theirs.log_likelihood.cpu().numpy() - 1e-3) >= 0.995
    assert np.mean(reached >= np.array([arch_log_likelihood(row) for row in e.numpy()]) - 1e-3) >= 0.995


def test_filter_and_sample_entropy(emg, device):
    x, sos = emg[0, :, :60].to(device), F.butterworth(1000.0, 20, 450, order=2)
    for ours, theirs in zip(*both(F.sos_filter, x, sos, torch.randn(3, 2, 2).to(x)), strict=True):
        close(ours, theirs)
    close(*both(F.sample_entropy, torch.cat([emg[0], hard_windows()]).to(device)))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-6)])
def test_time_domain_sums_and_their_gradients(emg, device, dtype, tolerance):
    features = emgtorch.FeatureSet(
        ["htd", {"ssc": {"flat": True}}, "mean", "rms", "hjorth", "pap", "wlphasor", "msr", "ld", "wamp"]
    )
    quantised = torch.cat([(3 * emg[1, :2]).round(), torch.zeros(1, 200)])
    x = torch.stack([emg[0], quantised])[..., :40].to(device, dtype).requires_grad_()
    ours, theirs = both(features, x)
    close(ours, theirs, tolerance)
    weights = torch.randn_like(ours)
    close(*(torch.autograd.grad((values * weights).sum(), x)[0] for values in (ours, theirs)), tolerance)


def test_the_doctor_checks_every_kernel(device, card):
    from emgtorch.cli.doctor import check_kernels
    from emgtorch.kernels.gpu import launch

    kernels = {
        name for name, value in vars(launch).items() if getattr(value, "__module__", "") == launch.__name__
    }
    with emgtorch.use_backend("triton"):
        findings = check_kernels(device)
    assert findings == {name: "" for name in kernels - {"run_on_device"} if not name.startswith("_")}
    if card is not None:
        launched = set(re.findall(r"\b(\w+)\.(\w+),", inspect.getsource(launch)))
        ran = {tuple(record.kernel.split(".")) for record in card.launches}
        assert ran == {
            (module, name)
            for module, name in launched
            if hasattr(getattr(getattr(launch, module, None), name, None), "warmup")
        }

"""An on-disk signal behaves like a read-only tensor with the same values."""

import copy
import inspect
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from emgtorch import EmgtorchError, Recording
from emgtorch.data import disk_signal
from emgtorch.data.disk_arrays import DiskArray, MappedStore
from emgtorch.data.disk_signal import DiskSignal
from emgtorch.data.gaps import fill_gaps

VALUES = np.random.default_rng(0).normal(0, 50, (400, 4))
for start, length in (0, 2), (37, 5), (98, 4), (200, 6), (397, 3):
    VALUES[start : start + length, start % 4] = np.nan
bounds = st.none() | st.integers(-450, 450)


def make_disk_signal(path):
    """Write `VALUES` to a file, and return them as a `DiskSignal` (channels, time)."""
    VALUES.tofile(path)
    return DiskSignal.from_rows(
        list(DiskArray.from_store(MappedStore.contiguous(path, VALUES.shape, float, 0)).T)
    )


@pytest.fixture(scope="module")
def signal(tmp_path_factory):
    return make_disk_signal(tmp_path_factory.mktemp("disk") / "x.raw")


def assert_identical(actual, expected):
    torch.testing.assert_close(actual.clone(), expected, rtol=0, atol=0, equal_nan=True)


@given(rows=st.sampled_from([slice(None), slice(1, 3), [3, 0], [2], 1, -1, ...]), first=bounds, last=bounds)
def test_slice_stays_on_disk_and_has_the_same_values(signal, rows, first, last):
    recordings = Recording(signal, 1000, [*"abcd"]), Recording(VALUES.T, 1000, [*"abcd"])
    actual, expected = (
        fill_gaps(recording, 5)[0].signal[:, 3:][rows, first:last].float() for recording in recordings
    )
    assert isinstance(actual, DiskSignal)
    assert_identical(actual, expected)


def test_gaps_are_counted_once_across_chunks(signal, monkeypatch):
    monkeypatch.setattr(disk_signal, "MAX_CHUNK_VALUES", 400)
    assert fill_gaps(Recording(signal, 1000), 5)[1] == fill_gaps(Recording(VALUES.T, 1000), 5)[1] == 9


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: torch.cat([x, 2 * x], 1),
        lambda x: x.T,
        lambda x: x[:, ::2],
        lambda x: x[1][5:9] - x[0, 3],
        lambda x: torch.as_tensor(x, dtype=torch.float32),
        lambda x: torch.tensor(np.asarray(x)),
        lambda x: torch.zeros(4, 400).copy_(x),
        lambda x: pickle.loads(pickle.dumps(copy.deepcopy(x[1:]))),
    ],
)
def test_other_operations_match_an_ordinary_tensor(signal, operation):
    assert_identical(operation(signal), operation(torch.from_numpy(VALUES.T)))


# Expressions that make a view of the signal `x`, and statements that write into such a view `v`.
VIEWS = [
    *("x", "x[0]", "x[:, :5]", "x[0][5:10]", "x[:, 3]", "x[:, ::2]", "x[None]", "x.T", "x.T[3:].mT"),
    *("x.data", "x.view(-1)", "x.flatten()", "x.unfold(1, 10, 5)", "x.narrow(1, 0, 5)", "x.split(2)[1]"),
    "next(iter(x))",
    *("x.contiguous()", "x.to('cpu')", "torch.transpose(x, 0, 1)", "torch.as_tensor(x)", "x.T.detach()"),
    *("torch.broadcast_tensors(torch.zeros(400), x)[1]", "x.T.view(torch.int64).view(torch.float64)"),
]
WRITES = [
    *("v[0] = 0", "v *= 2", "v.zero_()", "v.copy_(v + 1)", "torch.neg(v, out=v)", "torch.nn.init.zeros_(v)"),
    *("torch.nn.init.normal_(v)", "torch.nn.functional.relu(v, True)", "torch._foreach_zero_([v])"),
    *("torch.ops.aten.zero_.default(v)", "v.numpy()[0] = 0", "np.asarray(v).fill(0)"),
    "np.asarray(v, 'f8').T[0] = 0",
]
# Older versions of torch cannot mark a DLPack export as read-only, so the export itself is refused.
DLPACK_ERROR, DLPACK_MESSAGE = (
    (ValueError, "read-only")
    if "max_version" in inspect.signature(torch.Tensor.__dlpack__).parameters
    else (BufferError, "Cannot export readonly array")
)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("view", VIEWS)
def test_in_place_change_through_any_view_raises(signal, view, mode):
    with mode():
        namespace = {"x": signal, "torch": torch, "np": np}
        namespace["v"] = eval(view, namespace)
        for code in WRITES:
            with pytest.raises(ValueError, match=r"in place|read-only"):
                exec(code, namespace)
        with pytest.raises(DLPACK_ERROR, match=DLPACK_MESSAGE):
            np.from_dlpack(namespace["v"]).fill(0)
        assert_identical(namespace["v"], eval(view, namespace | {"x": torch.tensor(VALUES.T.copy())}))


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.T[::2]], ids=["signal", "view"])
def test_copies_are_writable_and_views_are_readable(signal, view):
    samples = view(signal)
    for result in samples.clone(), samples + 1, torch.neg(samples, out=torch.zeros(0).double()):
        assert type(result) is torch.Tensor
        assert not result.zero_().any()
    assert np.asarray(samples, np.float32).flags.writeable
    assert copy.deepcopy(signal.T).zero_().shape == pickle.loads(pickle.dumps(signal.T)).zero_().shape
    weight = torch.ones((), dtype=torch.float64, requires_grad=True)
    (weight * samples.nan_to_num() + 0 * samples.T.requires_grad_().T.nan_to_num()).sum().backward()
    assert weight.grad.item() == pytest.approx(np.nansum(view(VALUES.T)))


def test_reading_a_file_that_has_changed_raises(tmp_path):
    signal = make_disk_signal(tmp_path / "x.raw")
    with (tmp_path / "x.raw").open("ab") as file:
        file.write(b"more")
    with pytest.raises(EmgtorchError, match=r"x\.raw has changed"):
        signal.sum()


@pytest.mark.parametrize("view", [np.s_[:, :], np.s_[1:, 100:], np.s_[::-1, ::2]], ids=str)
@pytest.mark.parametrize("time_first", [False, True])
def test_a_pickled_memory_map_refers_to_its_file(time_first, view, tmp_path):
    samples = np.random.default_rng(0).normal(size=(3, 20_000)).astype(np.float32)
    np.save(tmp_path / "signal.npy", samples.T.copy() if time_first else samples)
    mapped = np.load(tmp_path / "signal.npy", mmap_mode="r")
    pickled = pickle.dumps(DiskSignal.from_memmap((mapped.T if time_first else mapped)[view])[:, 7:])
    assert len(pickled) < samples.nbytes / 20
    np.testing.assert_array_equal(pickle.loads(pickled).load(), samples[view][:, 7:])


def test_a_pickled_copy_on_write_map_keeps_its_changes(tmp_path):
    np.save(tmp_path / "signal.npy", np.zeros((2, 100), np.float32))
    mapped = np.load(tmp_path / "signal.npy", mmap_mode="c")
    mapped += 1
    assert pickle.loads(pickle.dumps(DiskSignal.from_memmap(mapped))).load().eq(1).all()

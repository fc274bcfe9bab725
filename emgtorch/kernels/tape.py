"""Recording tensor code once, and playing it again on the same buffers.

For one window, nearly all the time of an operation goes to Python, to torch's dispatch and to allocation.
A `Tape` watches ordinary torch code run once on the CPU, and keeps every tensor that it made. What is left
to repeat is a flat list of calls: kernels on fixed arrays, and arithmetic that writes into fixed arrays.
Views, checks of shapes, and whatever does not depend on the inputs are done for good.

Code whose path depends on the values cannot be recorded. The tape notices that, and is then not playable.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from emgtorch.kernels.numpy_twins import Call, numpy_twin

_recording: ContextVar["Tape | None"] = ContextVar("recording", default=None)
_ABOUT_SHAPES = {
    *("__get__", "__len__", "dim", "element_size", "is_complex", "is_contiguous", "is_floating_point"),
    *("numel", "size", "storage_offset", "stride"),
}
_SHAPED_BY_VALUES = {"bincount", "masked_select", "nonzero", "repeat_interleave", "unique"}
_ONLY_ALLOCATING = {"empty_like", "new_empty"}


class NotFinite(Exception):
    """A tensor that was finite when it was recorded is not now, so the code would take another path."""


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)


def _memory_of(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


def _works_in_place(name: str) -> bool:
    is_augmented = name in {f"__i{operator}__" for operator in ("add", "sub", "mul", "truediv", "and", "or")}
    return is_augmented or name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def _copy_result(function: Callable[[], Any], targets: Sequence[Tensor]) -> None:
    for target, fresh in zip(targets, _tensors_in(function()), strict=True):
        target.copy_(fresh)


def _require_finite(values: np.ndarray, ones: np.ndarray) -> None:
    if not math.isfinite(values.dot(ones)):
        raise NotFinite


class Tape(TorchFunctionMode):
    """The calls that lead from some finite input tensors to all that was computed from them."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.is_playable = True
        self._calls: list[Call] = []
        self._needs_torch = False
        self._is_paused = False
        # Holding the tensors keeps their addresses from being used again.
        self._varying = {_memory_of(x): x for x in inputs}
        self._inputs = set(self._varying)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the block, which also runs as usual."""
        token = _recording.set(self)
        try:
            with self:
                yield
        finally:
            _recording.reset(token)

    def play(self) -> None:
        """Compute everything again from what the inputs hold now. It may raise `NotFinite`."""
        if not self._needs_torch:
            for call in self._calls:
                call()
            return
        with torch.inference_mode():
            for call in self._calls:
                call()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Look away during the block."""
        token, self._is_paused = _recording.set(None), True
        try:
            yield
        finally:
            _recording.reset(token)
            self._is_paused = False

    def add(self, call: Call) -> None:
        """Append a call that works on arrays alone."""
        self._calls.append(call)

    def require_finite(self, x: Tensor) -> None:
        """Append a check that the sum of a tensor is finite."""
        if _memory_of(x) not in self._inputs:
            values = x.numpy().ravel("K")
            self._calls.append(functools.partial(_require_finite, values, np.ones_like(values)))
            self.is_playable &= np.may_share_memory(values, x.numpy())

    def add_with_copy(self, function: Callable[[], Any], result: Any) -> None:
        """Append a function that makes new tensors, which are then copied into those of its first result."""
        targets = list(_tensors_in(result))
        self._varying |= {_memory_of(x): x for x in targets}
        self._calls.append(functools.partial(_copy_result, function, targets))
        self._needs_torch = True

    def _add_operation(self, function: Any, arguments: Any, options: Any, result: Tensor) -> bool:
        """Append a call that writes straight into the result, if one is found that gives the same values."""
        name, expected = function.__name__, result.clone()

        def is_faithful(call: Call) -> bool:
            with suppress(TypeError, ValueError, RuntimeError):
                result.zero_()
                call()
                scale = float(expected.double().nan_to_num(0, 0, 0).abs().max()) if result.numel() else 0.0
                if torch.allclose(result.double(), expected.double(), 1e-4, 1e-4 * scale, equal_nan=True):
                    return True
            return False

        twin = numpy_twin(name, arguments, options, result)
        # A tensor's methods take no `out`, but the functions of the same name do.
        namesake = getattr(torch, name, None)
        function = namesake if callable(namesake) else function
        with_out = functools.partial(function, *arguments, **options, out=result)
        call = next((call for call in (twin, with_out) if call and is_faithful(call)), None)
        result.copy_(expected)
        if call is None:
            return False
        self._varying[_memory_of(result)] = result
        self._calls.append(call)
        self._needs_torch |= call is with_out
        return True

    def _note(self, function: Any, arguments: Any, options: Any, result: Any) -> None:
        given = list(_tensors_in([*arguments, *options.values()]))
        name, again = function.__name__, functools.partial(function, *arguments, **options)
        is_in_place = _works_in_place(name) or "out" in options
        if not any(_memory_of(x) in self._varying for x in given):
            return
        made = list(_tensors_in(result))
        has_mask = name == "__getitem__" and any(x.dtype == torch.bool for x in given[1:])
        if is_in_place:
            self.is_playable &= _memory_of(options.get("out", arguments[0])) in self._varying
            self._calls.append(again)
            self._needs_torch = True
        elif not made:
            self.is_playable &= name in _ABOUT_SHAPES
        elif name in _SHAPED_BY_VALUES or has_mask:
            self.is_playable = False
        elif name in _ONLY_ALLOCATING:
            self._varying[_memory_of(result)] = result
        elif {_memory_of(x) for x in made} <= {_memory_of(x) for x in given}:
            pass  # It made only views.
        elif not (isinstance(result, Tensor) and self._add_operation(function, arguments, options, result)):
            self.add_with_copy(again, result)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self.is_playable and not self._is_paused:
            self._note(func, args, kwargs or {}, result)
        return result


def _tape() -> Tape | None:
    return None if torch.compiler.is_compiling() else _recording.get()


def _as_arrays(arguments: Sequence[Any]) -> list[Any]:
    return [x.numpy() if isinstance(x, Tensor) else x for x in arguments]


def on_arrays(function: Callable[..., Any], *arguments: Any) -> None:
    """Call a function with each CPU tensor as an array. A tape repeats the call, on the same arrays."""
    tape = _tape()
    if tape is None:
        function(*_as_arrays(arguments))
        return
    with tape.paused():
        call = functools.partial(function, *_as_arrays(arguments))
        call()
    tape.add(call)


def afresh(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Call a function that keeps state, or is a user's. A tape does not look inside, and calls it again."""
    tape = _tape()
    if tape is None:
        return function(*arguments)
    with tape.paused():
        result = function(*arguments).clone()
        tape.add_with_copy(functools.partial(function, *arguments), result)
    return result


def is_finite(x: Tensor) -> bool:
    """Whether a CPU tensor's sum is finite. A tape checks it again each time that it is played."""
    tape = _tape()
    if tape is None:
        return math.isfinite(x.sum().item())
    with tape.paused():
        found = math.isfinite(x.sum().item())
        tape.require_finite(x)
        tape.is_playable &= found
    return found

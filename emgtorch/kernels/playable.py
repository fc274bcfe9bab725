"""The allowlist of torch operations that a `Tape` can record and play back, with their permitted arguments.

Any other operation invalidates the recording. An operation may be listed if it draws no random numbers and
the shape of its result does not depend on tensor values. A tensor "varies" if it depends on the tape's
inputs.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor


class Role(Enum):
    """The effect of an operation on the tensors that vary, which decides how a tape records it."""

    READS_METADATA = auto()
    ALLOCATES = auto()
    COMPUTES = auto()
    """Returns new tensors, or views of its first argument."""
    IN_PLACE = auto()


def _entries(role: Role, n_operands: int, names: str) -> dict[str, tuple[Role, int]]:
    """Return the entries of `_OPERATIONS` for a space-separated list of names."""
    return dict.fromkeys(names.split(), (role, n_operands))


# Each operation's role, and the number of leading arguments that may vary. The rest are sizes and options.
_OPERATIONS = {
    **_entries(Role.READS_METADATA, 1, "device dtype is_cpu is_cuda is_meta itemsize ndim requires_grad"),
    **_entries(Role.READS_METADATA, 1, "__len__ dim element_size is_complex is_contiguous is_floating_point"),
    **_entries(Role.READS_METADATA, 1, "numel shape size storage_offset stride"),
    **_entries(Role.ALLOCATES, 1, "empty_like new_empty"),
    **_entries(Role.COMPUTES, 1, "full_like new_ones new_tensor new_zeros ones_like zeros_like"),
    # Views, copies and changes of shape.
    **_entries(Role.COMPUTES, 1, "T mT chunk diagonal expand flatten permute reshape split split_with_sizes"),
    **_entries(Role.COMPUTES, 1, "squeeze tensor_split transpose unbind unflatten unfold unsqueeze view"),
    **_entries(Role.COMPUTES, 1, "view_as_real clone contiguous cpu detach double float"),
    **_entries(Role.COMPUTES, 1, "cat stack diag_embed flip index_select one_hot pad"),
    # Elementwise functions.
    **_entries(Role.COMPUTES, 1, "__invert__ __rsub__ abs exp gelu isfinite isnan log nan_to_num neg"),
    **_entries(Role.COMPUTES, 1, "reciprocal relu sigmoid sign sqrt square tanh clamp clamp_max clamp_min"),
    # Functions along a dimension, and layers.
    **_entries(Role.COMPUTES, 1, "all amax amin any argmax argmin cumsum diff log_softmax logsumexp mean"),
    **_entries(Role.COMPUTES, 1, "min softmax sort sum topk fft_rfft linalg_lu_factor_ex linalg_vector_norm"),
    **_entries(Role.COMPUTES, 1, "adaptive_avg_pool1d batch_norm conv1d conv_transpose1d dropout linear"),
    # Functions of several operands.
    **_entries(Role.COMPUTES, 2, "__and__ __eq__ __or__ add div ge gt le lt maximum minimum mul pow sub"),
    **_entries(Role.COMPUTES, 2, "__getitem__ bmm cdist expand_as masked_fill matmul to"),
    **_entries(Role.COMPUTES, 3, "addcmul addmm gather linalg_lu_solve where"),
    **_entries(Role.COMPUTES, 4, "index_copy"),
    **_entries(Role.IN_PLACE, 1, "exp_ sqrt_ square_"),
    **_entries(Role.IN_PLACE, 2, "add_ mul_ sub_"),
    **_entries(Role.IN_PLACE, 3, "__setitem__ addcmul_"),
}
_DIM_IS_SECOND_ARGUMENT = "gather", "index_copy"


def operation_name(function: Any) -> str:
    """Return the name of a torch function or method, or of the attribute that a property getter reads."""
    name = getattr(function, "__name__", "")
    return getattr(function.__self__, "__name__", "") if name == "__get__" else name


def iter_tensors(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in a value, searching nested lists, tuples and slices."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, slice):
        yield from iter_tensors((value.start, value.stop, value.step))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from iter_tensors(item)


def _is_mask(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.bool


def _is_playable_index(index: Any, varies: Callable[[Any], bool]) -> bool:
    """Return whether the varying items of an index are all integer arrays.

    A varying scalar, slice bound or mask would change the view or the shape of the result.
    """
    return all(
        not varies(item) or (isinstance(item, Tensor) and item.dtype == torch.int64 and item.ndim > 0)
        for item in (index if isinstance(index, tuple) else [index])
    )


def classify_call(
    name: str, arguments: Sequence[Any], options: Mapping[str, Any], varies: Callable[[Any], bool]
) -> Role | None:
    """Return the role of a call that has a varying argument, or None if it cannot be played back.

    Args:
        name: The operation's name.
        arguments: Its positional arguments.
        options: Its keyword arguments.
        varies: Tells whether a value holds a tensor that depends on the tape's inputs.

    Returns:
        The role, or None if the operation is not listed or these arguments are not permitted.
    """
    if name not in _OPERATIONS or not arguments:
        return None
    role, n_operands = _OPERATIONS[name]
    if "out" in options or any(map(varies, [*arguments[n_operands:], *options.values()])):
        return None
    if options.get("inplace") or options.get("training"):
        return None
    if name in ("__getitem__", "__setitem__") and not _is_playable_index(arguments[1], varies):
        return None
    if name in _DIM_IS_SECOND_ARGUMENT and varies(arguments[1:2]):
        return None
    # Only `torch.where(mask, a, b)` is playable. The method `Tensor.where` takes its mask second.
    if name == "where" and not (
        len(arguments) == 3 and _is_mask(arguments[0]) and not _is_mask(arguments[1])
    ):
        return None
    # Without a number of classes, the shape of the result depends on the values.
    if name == "one_hot" and options.get("num_classes", [*arguments, -1][1]) < 0:
        return None
    return role


def mutates_in_place(name: str, options: Mapping[str, Any]) -> bool:
    """Return whether a torch operation, listed here or not, writes into one of its arguments."""
    is_augmented = name.startswith("__i") and name not in ("__index__", "__int__", "__invert__", "__iter__")
    has_underscore = name.endswith("_") and not name.endswith("__")
    by_option = "out" in options or bool(options.get("inplace"))
    return is_augmented or has_underscore or by_option or name in ("__setitem__", "__set__")

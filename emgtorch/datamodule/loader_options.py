"""The arguments of torch's `DataLoader` that `DataModule` takes: their checks, and the sets they apply to."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from emgtorch.data.window_set import WindowSet
from emgtorch.datamodule.batches import CollateFunction
from emgtorch.errors import EmgtorchError
from emgtorch.options.validation import check_at_least, unknown_name_error

SamplerOption = Iterable[Any] | Callable[[WindowSet], Iterable[Any]] | None
"""A sampler, or a function of the training set that returns one."""


class LoaderOptions(TypedDict, total=False):
    """The arguments of torch's `DataLoader` that `DataModule` passes on."""

    shuffle: bool | None
    sampler: SamplerOption
    batch_sampler: SamplerOption
    collate_fn: CollateFunction | None
    num_workers: int
    pin_memory: bool
    pin_memory_device: str
    drop_last: bool
    timeout: float
    worker_init_fn: Callable[[int], None] | None
    multiprocessing_context: Any
    generator: torch.Generator | None
    prefetch_factor: int | None
    persistent_workers: bool
    in_order: bool


# These choose or reorder windows, but `evaluate` needs each test window once, in order.
_TRAINING_ONLY = "shuffle", "sampler", "batch_sampler", "drop_last", "in_order"
# Pairs of options that decide the same thing, so that one of them would be ignored.
_CONFLICTS = (
    ("sampler", "shuffle"),
    ("batch_sampler", "shuffle"),
    ("batch_sampler", "sampler"),
    ("batch_sampler", "drop_last"),
)
_NEED_WORKERS = "timeout", "prefetch_factor", "persistent_workers", "multiprocessing_context"
# torch notices these wrong types only in the first epoch, or never.
_TYPES: dict[str, tuple[Any, str]] = {
    "collate_fn": (Callable | None, "a function"),
    "worker_init_fn": (Callable | None, "a function"),
    "generator": (torch.Generator | None, "a torch.Generator"),
    "num_workers": (int | np.integer, "an integer"),
    "prefetch_factor": (int | np.integer | None, "an integer"),
    "timeout": (int | float, "a number of seconds"),
    **dict.fromkeys(
        ("shuffle", "drop_last", "pin_memory", "persistent_workers", "in_order"),
        (int | np.bool_ | None, "True or False"),
    ),
}
# torch's samplers of single indices, with the attribute that has an item for each window.
_SAMPLED_ATTRIBUTES: dict[type, str] = {
    torch_data.RandomSampler: "data_source",
    torch_data.SequentialSampler: "data_source",
    torch_data.WeightedRandomSampler: "weights",
    torch_data.DistributedSampler: "dataset",
}


def _is_set(value: Any) -> bool:
    """Return whether an option differs from None, False and 0. An array of indices has no truth value."""
    return bool(value) if isinstance(value, int | float | np.generic) else value is not None


def check_loader_options(options: Mapping[str, Any], own_names: Iterable[str]) -> None:
    """Raise for an option that is unknown, has the wrong type or conflicts with another.

    Args:
        options: The keyword arguments that `DataModule` does not name itself.
        own_names: The arguments that it does name, which are suggested for a misspelt one too.
    """
    for name, value in options.items():
        if name not in LoaderOptions.__annotations__:
            raise unknown_name_error(
                "option of DataModule", name, [*LoaderOptions.__annotations__, *own_names]
            )
        if name in _TYPES and not isinstance(value, _TYPES[name][0]):
            raise EmgtorchError(f"{name} must be {_TYPES[name][1]}, not {value!r:.60}")
    for name, minimum in {"num_workers": 0, "timeout": 0, "prefetch_factor": 1}.items():
        if options.get(name) is not None:
            check_at_least(minimum, **{name: options[name]})
    given = {name for name, value in options.items() if _is_set(value)}
    for name, other in _CONFLICTS:
        if {name, other} <= given:
            raise EmgtorchError(f"{name} decides the training batches, so {other} cannot be set with it")
    if "num_workers" not in given and (idle := [name for name in _NEED_WORKERS if name in given]):
        raise EmgtorchError(f"{idle[0]} applies to worker processes; set num_workers, or leave it out")


def _start_method(context: Any) -> str:
    """Return how workers are started, without fixing the default as `get_start_method()` would."""
    methods = multiprocessing.get_all_start_methods()
    if context is None:
        return multiprocessing.get_start_method(allow_none=True) or methods[0]
    if isinstance(context, multiprocessing.context.BaseContext):
        return context.get_start_method()
    if context not in methods:
        raise unknown_name_error("multiprocessing_context", context, methods)
    return context


def check_reaches_workers(options: Mapping[str, Any], augment: object) -> None:
    """Raise if a user's function must be pickled for the worker processes, and cannot be."""
    if not options.get("num_workers"):
        return
    if (method := _start_method(options.get("multiprocessing_context"))) == "fork":
        return
    functions = {"augment": augment} | {name: options.get(name) for name in ("collate_fn", "worker_init_fn")}
    for name, function in functions.items():
        try:
            pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise EmgtorchError(
                f"{name} cannot be pickled for workers that start by {method} ({error}); "
                "define it at the top level of a module, or set num_workers=0"
            ) from error
        except RuntimeError:
            continue  # A lock or a shared value can be pickled only while a worker is being started.


def _checked_indices(name: str, indices: Any, n_windows: int) -> list[int]:
    """Convert indices (indices,) to a list. Raise unless each is that of a training window."""
    try:
        values = np.asarray(indices.cpu() if isinstance(indices, Tensor) else indices)
    except ValueError:  # The items are lists of different lengths.
        values = np.empty(0)
    if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "iu":
        content = "lists of one or more integer indices" if name == "batch_sampler" else "integer indices"
        raise EmgtorchError(f"{name} must give {content}, not {indices!r:.60}")
    if values.min() < 0 or values.max() >= n_windows:
        raise EmgtorchError(
            f"{name} has indices from {values.min()} to {values.max()}, but the training set has {n_windows} "
            f"windows; give {name} a function of the training set"
        )
    return values.tolist()


def _check_covers(name: str, sampler: Iterable[Any], n_windows: int) -> None:
    """Raise if one of torch's samplers was built for another set than the `n_windows` training windows."""
    # A subclass may use its attributes in another way, so the types must match exactly.
    if type(sampler) is torch_data.BatchSampler:
        sampler = sampler.sampler
    if type(sampler) is torch_data.SubsetRandomSampler:
        _checked_indices("sampler", sampler.indices, n_windows)
    elif attribute := _SAMPLED_ATTRIBUTES.get(type(sampler)):
        size = len(getattr(sampler, attribute))
        if size != n_windows:
            raise EmgtorchError(
                f"{name} is for {size} windows, but the training set has {n_windows}; "
                f"give {name} a function of the training set"
            )


def _resolve_sampler(name: str, option: Any, train_set: WindowSet) -> Iterable[Any]:
    """Build the "sampler" or the "batch_sampler", and check it as far as possible without drawing from it."""
    sampler = option(train_set) if callable(option) and not isinstance(option, Iterable) else option
    if not isinstance(sampler, Iterable) or isinstance(sampler, str):
        raise EmgtorchError(
            f"{name} must be a Sampler, a list, or a function of the training set that returns one, "
            f"not {sampler!r:.60}"
        )
    if isinstance(sampler, Iterator) and not isinstance(sampler, torch_data.Sampler):
        raise EmgtorchError(f"{name} is an iterator, which would be empty after one epoch; use a list")
    is_batched = name == "batch_sampler"
    wrong_types = (
        [*_SAMPLED_ATTRIBUTES, torch_data.SubsetRandomSampler] if is_batched else [torch_data.BatchSampler]
    )
    if type(sampler) in wrong_types:
        other = "sampler" if is_batched else "batch_sampler"
        raise EmgtorchError(f"a {type(sampler).__name__} is no {name}; give it as {other}")
    _check_covers(name, sampler, len(train_set))
    if not isinstance(sampler, Sequence | np.ndarray | Tensor):
        return sampler
    if len(sampler) == 0:
        raise EmgtorchError(f"{name} is empty, so there would be no training batch")
    if not is_batched:
        return _checked_indices(name, sampler, len(train_set))
    return [_checked_indices(name, batch, len(train_set)) for batch in sampler]


def training_options(options: Mapping[str, Any], train_set: WindowSet, batch_size: int) -> dict[str, Any]:
    """Return the training loader's arguments, with its sampler built. Without one, it shuffles by default."""
    samplers = {
        name: _resolve_sampler(name, options[name], train_set)
        for name in ("sampler", "batch_sampler")
        if options.get(name) is not None
    }
    epoch = samplers.get("sampler", train_set)
    if options.get("drop_last") and isinstance(epoch, Sized) and len(epoch) < batch_size:
        raise EmgtorchError(
            f"drop_last would drop all {len(epoch)} windows of an epoch, as batch_size is {batch_size}"
        )
    shuffle = options.get("shuffle")
    return {**options, **samplers, "shuffle": not samplers if shuffle is None else bool(shuffle)}


def ordered_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of the validation and test loaders, which serve each window once, in order."""
    return {name: value for name, value in options.items() if name not in _TRAINING_ONLY}

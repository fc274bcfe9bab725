"""Differentiable kernels, which work under autograd, `torch.func`, `torch.compile` and `torch.export`.

An `Operator` pairs a kernel and its backward kernel with the equivalent torch code, and registers them as a
custom torch operator. Here a "table" is a tensor (rows, columns) with one row for each input series.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.kernels.autograd import is_onnx_export, is_transformed, needs_gradient
from emgtorch.kernels.backend import backend_for, check_first_use, has_kernel, run_kernel
from emgtorch.kernels.kernel import Kernel

LIBRARY = torch.library.Library("emgtorch", "DEF")
Tables = tuple[Tensor, ...]


def _as_tuple(result: Tensor | Sequence[Tensor]) -> Tables:
    return (result,) if isinstance(result, Tensor) else tuple(result)


def _flatten_batch(batch_size: int, axes: Sequence[int | None], tensors: Sequence[Tensor]) -> list[Tensor]:
    """Merge the `vmap` dimension of each tensor into its rows, which are independent of each other."""
    pairs = zip(tensors, axes, strict=False)
    return [
        (x.expand(batch_size, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)
        for x, axis in pairs
    ]


def define_operator(
    name: str, settings: str, widths: Callable[..., Sequence[int]], forward: Callable[..., Any]
) -> Any:
    """Register a function as `torch.ops.emgtorch.NAME`, which compilers call without tracing into it.

    Args:
        name: The operator's name.
        settings: The types and names of the arguments after x, in schema syntax: "int m, float r".
        widths: Maps the number of samples and the settings to the number of columns of each output.
        forward: Maps x (rows, samples) and the settings to one or more tensors (rows, columns).

    Returns:
        The operator, which returns a list of tensors in the dtype of x.
    """

    def implementation(x: Tensor, *settings: Any) -> list[Tensor]:
        return [table.to(x.dtype).contiguous() for table in _as_tuple(forward(x.detach(), *settings))]

    def fake_implementation(x: Tensor, *settings: Any) -> list[Tensor]:
        if torch.onnx.is_in_onnx_export():  # Callers cannot detect the exporter's second tracing mode.
            raise EmgtorchError(f"ONNX has no operator {name}")
        return [x.new_empty(x.shape[0], width) for width in widths(x.shape[1], *settings)]

    LIBRARY.define(f"{name}(Tensor x{', ' if settings else ''}{settings}) -> Tensor[]")
    LIBRARY.impl(name, implementation, "CompositeExplicitAutograd")
    torch.library.register_fake(f"emgtorch::{name}", fake_implementation, lib=LIBRARY)
    return getattr(torch.ops.emgtorch, name).default


class Operator(Kernel):
    """A differentiable `Kernel` from x (rows, samples) and scalar settings to one or more tables.

    A call falls back on the torch path by itself, so it never returns None.

    Args:
        name: The kernel's key in `KERNELS`. A kernel NAME_backward must be listed too. It takes x, the
            differentiable tables, their gradients and the settings, and returns the gradient of x.
        settings: The types and names of the arguments after x, in schema syntax: "int order, bool constant".
        widths: Maps the number of samples and the settings to the number of columns of each table.
        definition: The torch path, with the kernel's signature.
        backward: The torch equivalent of NAME_backward. If None, autograd differentiates `definition`, which
            supports derivatives of any order.
        n_differentiable: The number of leading tables that have gradients.
        invariants: Maps x, the tables and the settings to values that all correct results share. The
            first-use check compares these. By default it compares the tables.

    Raises:
        EmgtorchError: If no backend implements the kernel or its backward kernel.
    """

    def __init__(
        self,
        name: str,
        settings: str,
        widths: Callable[..., Sequence[int]],
        definition: Callable[..., Any],
        backward: Callable[..., Tensor] | None = None,
        n_differentiable: int = 1,
        invariants: Callable[..., Tables] | None = None,
    ) -> None:
        super().__init__(name)
        self._backward_name = Kernel(f"{name}_backward").name
        self.definition = definition
        self.backward = backward
        self.n_differentiable = n_differentiable
        self.invariants = invariants
        self._torch_operator = define_operator(
            name, settings, widths, lambda x, *settings: self.run(backend_for(x.device), x, settings)
        )
        self._register_backward(settings)

    def _register_backward(self, settings: str) -> None:
        """Register the backward operator, and attach it to the forward one for compiled graphs."""
        name = self.name
        backward_name = self._backward_name
        separator = ", " if settings else ""
        LIBRARY.define(f"{backward_name}(Tensor x, Tensor[] tables{separator}{settings}) -> Tensor")

        def backward(x: Tensor, tables: list[Tensor], *settings: Any) -> Tensor:
            return self.input_gradient(backend_for(x.device), x, tables, settings).contiguous()

        def setup_context(ctx: Any, inputs: Any, output: list[Tensor]) -> None:
            ctx.save_for_backward(inputs[0], *output[: self.n_differentiable])
            ctx.settings = inputs[1:]

        def differentiate(ctx: Any, gradients: list[Tensor]) -> Any:
            x, *tables = ctx.saved_tensors
            d_x = getattr(torch.ops.emgtorch, backward_name)(
                x, [*tables, *gradients[: len(tables)]], *ctx.settings
            )
            return d_x, *[None] * len(ctx.settings)

        def reject_second_derivative(ctx: Any, gradient: Tensor) -> Any:
            raise NotImplementedError(f"once compiled or exported, {name} has first derivatives only")

        LIBRARY.impl(backward_name, backward, "CompositeExplicitAutograd")
        torch.library.register_fake(
            f"emgtorch::{backward_name}", lambda x, *_: x.new_empty(x.shape), lib=LIBRARY
        )
        torch.library.register_autograd(
            f"emgtorch::{name}", differentiate, setup_context=setup_context, lib=LIBRARY
        )
        torch.library.register_autograd(f"emgtorch::{backward_name}", reject_second_derivative, lib=LIBRARY)

    def _probe_outputs(self, backend: str, x: Tensor, settings: Sequence[Any]) -> Tables:
        """Compute the values that the first-use check compares for the forward kernel."""
        tables = self.run(backend, x, settings)
        return tables if self.invariants is None else self.invariants(x, *tables, *settings)

    def _probe_gradient(self, backend: str, x: Tensor, settings: Sequence[Any]) -> Tables:
        """Compute the gradient of x for fixed output gradients, for the first-use check."""
        tables = self.run("torch", x, settings)[: self.n_differentiable]
        d_tables = [torch.arange(table.numel()).cos().reshape(table.shape).to(table) for table in tables]
        return (self.input_gradient(backend, x, [*tables, *d_tables], settings),)

    def run(self, backend: str, x: Tensor, settings: Sequence[Any]) -> Tables:
        """Compute the tables with the backend's kernel if it has one, or else with the torch path.

        Args:
            backend: "torch", "numba" or "triton".
            x: The input (rows, samples).
            settings: The arguments that the schema lists.

        Returns:
            The tables, each (rows, columns).
        """
        check_first_use(
            backend,
            self.name,
            x,
            lambda probe_backend, probe: self._probe_outputs(probe_backend, probe, settings),
            tuple(settings),
        )
        result = run_kernel(backend, self.name, x, *settings)
        return _as_tuple(self.definition(x, *settings) if result is None else result)

    def autograd_gradient(
        self, x: Tensor, gradients: Sequence[Tensor], settings: Sequence[Any], create_graph: bool
    ) -> Tensor:
        """Compute the gradient of x by running the torch path again under autograd.

        Args:
            x: The input (rows, samples).
            gradients: The gradients of the differentiable tables, each (rows, columns).
            settings: The arguments that the schema lists.
            create_graph: Whether the result must itself be differentiable.

        Returns:
            The gradient (rows, samples).
        """
        # Leaving inference mode also lifts the guard that disables autograd inside a custom operator.
        with torch.inference_mode(False), torch.enable_grad():
            x = x if create_graph else x.detach().requires_grad_()
            tables = _as_tuple(self.definition(x, *settings))[: len(gradients)]
            return torch.autograd.grad(tables, x, gradients, create_graph=create_graph)[0]

    def input_gradient(
        self, backend: str, x: Tensor, tables: Sequence[Tensor], settings: Sequence[Any]
    ) -> Tensor:
        """Compute the gradient of x with the backend's kernel if it has one, or else with the torch path.

        Args:
            backend: "torch", "numba" or "triton".
            x: The input (rows, samples).
            tables: The differentiable tables, followed by their gradients, each (rows, columns).
            settings: The arguments that the schema lists.

        Returns:
            The gradient (rows, samples).
        """
        tables = [table.detach() for table in tables]
        check_first_use(
            backend,
            self._backward_name,
            x,
            lambda probe_backend, probe: self._probe_gradient(probe_backend, probe, settings),
            tuple(settings),
        )
        d_x = run_kernel(backend, self._backward_name, x, *tables, *settings)
        if d_x is not None:
            return d_x
        if self.backward is None:
            return self.autograd_gradient(x, tables[self.n_differentiable :], settings, create_graph=False)
        with torch.inference_mode(False), torch.no_grad():
            return self.backward(x.detach(), *tables, *settings)

    def has_kernel_for(self, x: Tensor) -> bool:
        """Return whether a call on `x` would use a kernel or the registered operator."""
        if torch.compiler.is_compiling():
            return not is_onnx_export()
        if not needs_gradient(x):
            return has_kernel(backend_for(x.device), self.name)
        return not is_transformed(x) and has_kernel(backend_for(x.device), self._backward_name)

    def __call__(self, x: Tensor, *settings: Any) -> Tables:  # type: ignore[override]  # Tensors only.
        """Compute the tables.

        In eager mode this bypasses torch's dispatcher, whose overhead would add much to a live decision's
        latency.

        Args:
            x: The input (rows, samples).
            *settings: The arguments that the schema lists.

        Returns:
            The tables, each (rows, columns).
        """
        if is_onnx_export():
            return _as_tuple(self.definition(x, *settings))
        if torch.compiler.is_compiling():
            return tuple(self._torch_operator(x, *settings))
        if not needs_gradient(x):
            return self.run(backend_for(x.device), x, settings)
        if self.backward is None and not self.has_kernel_for(x):
            return _as_tuple(self.definition(x, *settings))
        return _Forward.apply(_CallContext(self, backend_for(x.device), settings), x)


class _CallContext:
    """The state for a backward pass, which may run in another thread, where `use_backend` has no effect."""

    def __init__(self, operator: Operator, backend: str, settings: Sequence[Any]) -> None:
        self.operator = operator
        self.backend = backend
        self.settings = settings


class _Forward(torch.autograd.Function):
    """The autograd function of an `Operator` in eager mode."""

    @staticmethod
    def forward(call: _CallContext, x: Tensor) -> Tables:
        return call.operator.run(call.backend, x, call.settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tables) -> None:
        ctx.call, x = inputs
        ctx.save_for_backward(x, *output[: ctx.call.operator.n_differentiable])
        ctx.save_for_forward(x, *output)
        ctx.mark_non_differentiable(*output[ctx.call.operator.n_differentiable :])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *output_gradients: Tensor | None) -> Any:
        call = ctx.call
        x, *tables = ctx.saved_tensors
        # Unlike autograd's zeros, these have their table's strides, so a kernel need not copy them.
        gradients = [
            torch.zeros_like(table) if gradient is None else gradient
            for table, gradient in zip(tables, output_gradients, strict=False)
        ]
        if torch.is_grad_enabled() and call.operator.backward is None:
            return None, call.operator.autograd_gradient(x, gradients, call.settings, create_graph=True)
        return None, _Backward.apply(call, x, *tables, *gradients)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        # Rows are independent, so one backward pass gives one output column's derivative in every row.
        x, *outputs = ctx.saved_tensors
        tables = outputs[: ctx.call.operator.n_differentiable]
        widths = [table.shape[1] for table in tables]
        columns = []
        for unit_vector in torch.eye(sum(widths), dtype=x.dtype, device=x.device):
            gradients = unit_vector.repeat(len(x), 1).split(widths, 1)
            columns.append((_Backward.apply(ctx.call, x, *tables, *gradients) * tangents[1]).sum(1))
        return *torch.stack(columns, 1).split(widths, 1), *[None] * (len(outputs) - len(tables))

    @staticmethod
    def vmap(info: Any, axes: Any, call: _CallContext, x: Tensor) -> Any:
        tables = _Forward.apply(call, *_flatten_batch(info.batch_size, axes[1:], [x]))
        return tuple(table.unflatten(0, (info.batch_size, -1)) for table in tables), (0,) * len(tables)


class _Backward(torch.autograd.Function):
    """The backward pass as an autograd function, so that `torch.func` passes it unwrapped tensors."""

    @staticmethod
    def forward(call: _CallContext, x: Tensor, *tables: Tensor) -> Tensor:
        return call.operator.input_gradient(call.backend, x, tables, call.settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.name = inputs[0].operator.name

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise NotImplementedError(f"{ctx.name} has first derivatives only")

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: Any, call: _CallContext, *tensors: Tensor) -> Any:
        d_x = _Backward.apply(call, *_flatten_batch(info.batch_size, axes[1:], tensors))
        return d_x.unflatten(0, (info.batch_size, -1)), 0

"""Small perceptrons with one tanh hidden layer, trained by the Levenberg-Marquardt method."""

import math
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot, pad

from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import to_float64
from emgtorch.heads.base import Curve, Head, HeldOut
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import CodeTags
from emgtorch.options.validation import check_at_least

_MAX_WEIGHTS = 5000  # Each step factorises a (weights, weights) matrix.
_PATIENCE = 6  # Training stops after this many steps without a lower validation loss.
_VALIDATION_FOLDS = 5  # The fold with the latest repetitions is held out for early stopping.
_WEIGHT_DECAY = 0.005  # The initial weight decay, per training window.
_MIN_WEIGHT_DECAY = 1e-2
_FIRST_DECAY_UPDATE = 4  # From this step on, Bayesian regularisation updates the decay on every second step.
_INIT_SD = 0.3
_MAX_DAMPING_ATTEMPTS = 12
_DAMPING_INCREASE = 4
_DAMPING_DECREASE = 3
_TOLERANCE = 1e-4  # Training stops when a step lowers the objective by less than this fraction.


def _append_ones(x: Tensor) -> Tensor:
    """Append a column of ones, which multiplies a layer's bias."""
    return pad(x, (0, 1), value=1.0)


class _SmallNetwork(Head):
    """A perceptron with one tanh hidden layer, and its Levenberg-Marquardt optimiser.

    Args:
        hidden: The number of hidden units.
        steps: The maximum number of optimiser steps.
        binary: Whether the outputs are the bits of the class index, instead of one output per class.
    """

    code_tags = CodeTags(trainable=("weights",))
    weights: Tensor
    """The flattened hidden layer (hidden, columns + 1), then the output layer (outputs, hidden + 1)."""

    def __init__(self, hidden: int, steps: int, binary: bool) -> None:
        super().__init__()
        check_at_least(1, hidden=hidden, steps=steps)
        self.hidden = hidden
        self.steps = steps
        self.binary = binary

    def _class_codes(self, like: Tensor) -> Tensor:
        """Return the target code of each class, as (classes, outputs), in the dtype and device of `like`."""
        classes = torch.arange(self.classes, device=like.device)
        if not self.binary:
            return one_hot(classes, self.classes).to(like.dtype)
        place_values = 2 ** torch.arange((self.classes - 1).bit_length(), device=like.device)
        return (classes[:, None] // place_values % 2).to(like.dtype)  # ONNX cannot shift signed integers.

    def _forward_layers(self, weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the hidden activations (windows, hidden), the output layer's weights and the logits."""
        n_hidden_weights = self.hidden * (x.shape[1] + 1)
        activations = torch.tanh(_append_ones(x) @ weights[:n_hidden_weights].view(self.hidden, -1).T)
        output_layer = weights[n_hidden_weights:].view(-1, self.hidden + 1)
        return activations, output_layer, _append_ones(activations) @ output_layer.T

    def _loss(self, weights: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Compute the cross-entropy, summed over the windows."""
        logits = self._forward_layers(weights, x)[2]
        if self.binary:
            return binary_cross_entropy_with_logits(logits, self._class_codes(x)[y], reduction="sum")
        return cross_entropy(logits, y, reduction="sum")

    def _gauss_newton(self, weights: Tensor, x: Tensor) -> Tensor:
        """Compute the Gauss-Newton matrix J' S J (weights, weights) block by block, without forming J.

        J is the Jacobian of the logits with respect to the weights, and S is the Hessian of the loss with
        respect to the logits.
        """
        activations, output_layer, logits = self._forward_layers(weights, x)
        p = logits.sigmoid() if self.binary else logits.softmax(1)
        s = torch.diag_embed(p * (1 - p)) if self.binary else torch.diag_embed(p) - p[:, :, None] * p[:, None]
        # (windows, outputs, hidden)
        hidden_jacobian = output_layer[:, :-1] * (1 - activations.square())[:, None]
        weighted_jacobian = hidden_jacobian.mT @ s
        x = _append_ones(x)
        activations = _append_ones(activations)

        def block(curvature: Tensor, left: Tensor, right: Tensor) -> Tensor:
            """Sum the Kronecker products of `curvature` and the two layers' inputs over the windows."""
            return torch.cat(
                [left.T @ (row[:, :, None] * right[:, None]).flatten(1) for row in curvature.unbind(1)]
            )

        cross = block(weighted_jacobian, x, activations)
        rows = (
            [block(weighted_jacobian @ hidden_jacobian, x, x), cross],
            [cross.T, block(s, activations, activations)],
        )
        return torch.cat([torch.cat(row, 1) for row in rows])

    def _optimise(self, examples: Examples, seed: int, adapt_decay: bool) -> Iterator[Tensor]:
        """Minimise loss + decay * |w|**2 / 2 by the Levenberg-Marquardt method.

        Args:
            examples: The standardised training windows.
            seed: The seed of the initial weights.
            adapt_decay: Whether to re-estimate the weight decay by Bayesian regularisation.

        Yields:
            The flattened weights after each accepted step.
        """
        x = examples.sample.x
        y = examples.y
        n_hidden_weights = self.hidden * (x.shape[1] + 1)
        n_output_weights = self._class_codes(x).shape[1] * (self.hidden + 1)
        n_weights = n_hidden_weights + n_output_weights
        if n_weights > _MAX_WEIGHTS:
            raise EmgtorchError(
                f"Levenberg-Marquardt takes up to {_MAX_WEIGHTS} weights, not {n_weights}; use the mlp head"
            )
        weights = torch.randn(n_weights, generator=torch.Generator().manual_seed(seed)).to(x)
        weights[:n_hidden_weights] *= _INIT_SD / math.sqrt(x.shape[1])
        weights[n_hidden_weights:] *= _INIT_SD
        decay = _WEIGHT_DECAY * len(x)
        damping = float(len(x))

        def objective(w: Tensor) -> Tensor:
            return self._loss(w, x, y) + decay * w.square().sum() / 2

        for step in range(self.steps):
            with torch.enable_grad():
                value = objective(leaf := weights.clone().requires_grad_())
                gradient = torch.autograd.grad(value, leaf)[0]
                value = value.detach()
            curvature = to_float64(self._gauss_newton(weights, x))
            identity = torch.eye(len(weights), dtype=curvature.dtype, device=x.device)
            for _ in range(_MAX_DAMPING_ATTEMPTS):
                factor = torch.linalg.cholesky_ex(curvature + (decay + damping) * identity).L
                newton_step = torch.cholesky_solve(to_float64(gradient[:, None]), factor)[:, 0].float()
                candidate = weights - newton_step
                if (new_value := objective(candidate)) < value:
                    break
                damping *= _DAMPING_INCREASE
            else:
                return
            weights = candidate
            damping = damping / _DAMPING_DECREASE
            yield weights
            if value - new_value < _TOLERANCE * value:
                return
            if adapt_decay and step >= _FIRST_DECAY_UPDATE and step % 2 == 0:
                # MacKay's update: the effective number of parameters, divided by the squared norm.
                inverse = torch.linalg.inv(curvature + decay * identity)
                n_effective = len(weights) - decay * inverse.trace()
                decay = max(float(n_effective / weights.square().sum()), _MIN_WEIGHT_DECAY)

    def score(self, x: Tensor) -> Tensor:
        return self._forward_layers(self.weights, x)[2] @ self._class_codes(x).T


@register("lm_network")
class LevenbergMarquardtNetwork(_SmallNetwork):
    r"""A perceptron with one tanh hidden layer, trained by Levenberg-Marquardt with early stopping.

    .. math::
        g(x) = V \tanh(W x + b) + c, \qquad w \leftarrow w - (H + \mu I)^{-1} \nabla L(w)

    Here :math:`g(x)` holds the class scores for the standardised features :math:`x`, and :math:`w` collects
    the weights :math:`W, b, V, c`. :math:`L` is the cross-entropy plus a fixed weight decay, and :math:`H` is
    its Gauss-Newton matrix. The damping :math:`\mu` falls after each step that lowers :math:`L`, and rises
    otherwise.

    The last training repetitions are held out, and the weights with the lowest loss on them are used. The
    network may have up to 5,000 weights.

    Args:
        hidden: The number of hidden units.
        steps: The maximum number of optimiser steps.

    References:
        Rasool, Bouaynaya, Iqbal and White, "Surface Myoelectric Signal Classification Using the AR-GARCH
        Model".

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], {"lm_network": {"hidden": 4}})
        >>> decoder = decoder.fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    def __init__(self, hidden: int = 6, steps: int = 40) -> None:
        super().__init__(hidden, steps, binary=False)

    def learn(self, examples: Examples, context: FitContext) -> None:
        sample = examples.sample
        folds = sample.folds(_VALIDATION_FOLDS)
        training, validation = (
            (sample.where(~folds[0]), sample.where(folds[0])) if folds else (sample, sample)
        )
        losses: list[float] = []
        for weights in self._optimise(training, context.seed, adapt_decay=False):
            losses.append(float(self._loss(weights, validation.x, validation.y)) / len(validation.x))
            if losses[-1] == min(losses):
                self.register_fitted(weights=weights)
            elif len(losses) - losses.index(min(losses)) > _PATIENCE:
                break
        self.curves["loss"] = Curve("step", "cross-entropy (nats)", {"validation": losses})
        self._held_out = (
            HeldOut(self.objective.decode(self, self.score(validation.x)), validation.y) if folds else None
        )

    def held_out(self) -> HeldOut | None:
        return self._held_out


@register("bayesian_network")
class BayesianNetwork(_SmallNetwork):
    r"""A perceptron with one tanh hidden layer, trained with Bayesian regularisation.

    The Levenberg-Marquardt method minimises the penalised cross-entropy, while MacKay's rule updates the
    weight decay :math:`\alpha` to maximise the evidence:

    .. math::
        \min_w \; \sum_i \ell\big(f_w(x_i), y_i\big) + \frac{\alpha}{2} \lVert w \rVert^2, \qquad
        \alpha \leftarrow \frac{P - \alpha \operatorname{tr} (H + \alpha I)^{-1}}{\lVert w \rVert^2}

    Here :math:`f_w` is the network with the :math:`P` weights :math:`w`, :math:`\ell` is the cross-entropy of
    window :math:`i` with the class :math:`y_i`, and :math:`H` is the Gauss-Newton matrix of its sum. No
    validation data is needed. The network may have up to 5,000 weights.

    Args:
        hidden: The number of hidden units.
        steps: The maximum number of optimiser steps.
        output: "one_hot" for one output per class, or "binary" for one output per bit of the class index.

    References:
        Pla Mobarak, Gutiérrez Salgado, Muñoz Guerrero and Louis-Dorr, "Transient State Analysis of the
        Multichannel EMG Signal Using Hjorth's Parameters for Identification of Hand Movements", ICCGI, 2014.
        `hjorth_study` reproduces it.

        MacKay, "A Practical Bayesian Framework for Backpropagation Networks", Neural Computation
        4(3):448-472, 1992.

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], {"bayesian_network": {"hidden": 4, "steps": 10}})
        >>> decoder = decoder.fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    def __init__(
        self, hidden: int = 9, steps: int = 40, output: Literal["one_hot", "binary"] = "one_hot"
    ) -> None:
        super().__init__(hidden, steps, binary=output == "binary")

    def learn(self, examples: Examples, context: FitContext) -> None:
        for weights in self._optimise(examples, context.seed, adapt_decay=True):
            self.register_fitted(weights=weights)

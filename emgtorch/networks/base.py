"""The base class of the neural-network heads, and the whitening layer that several of them use.

`Network` implements early stopping on held-out repetitions, and fine-tuning from pretrained weights.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from emgtorch.data.validation import RESERVED_FOR_VALIDATION
from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Curve, Head, HeldOut, Objective, standard_scaling, sub_state_dict
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext, Pretrained
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.gaussian import Scatter, whitening_matrix
from emgtorch.heads.tags import FitTags, TaskTags
from emgtorch.networks.features import FeatureLayers
from emgtorch.options.validation import check_at_least, check_positive
from emgtorch.runtime.devices import seeded_rng
from emgtorch.training.history import LossHistory
from emgtorch.training.settings import Training

_SCORING_BATCH_SIZE = 512  # In windows.
_HALF_PRECISIONS = "bf16-true", "16-true"
_MIN_RELATIVE_SD = 1e-6  # Floor on a column's standard deviation, as a fraction of its largest magnitude.


class Whitener(nn.Module):
    """Whiten the within-class covariance of the input, and add Gaussian noise during training.

    Repetitions differ most along the directions in which the windows of one class already vary. Isotropic
    noise in the whitened space keeps a network from relying on the low-variance directions.

    Args:
        size: Number of input columns.
        noise: Standard deviation of the training noise, in whitened units.
        shrinkage: Weight of the identity matrix in the regularised covariance, from 0 to 1.
    """

    centre: Tensor
    matrix: Tensor

    def __init__(self, size: int, noise: float, shrinkage: float = 0.01) -> None:
        super().__init__()
        check_at_least(0, noise=noise)
        self.noise = noise
        self.shrinkage = shrinkage
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("matrix", torch.eye(size))

    def fit(self, x: Tensor, strata: Tensor) -> None:
        """Estimate the mean and the whitening matrix. Constant columns are mapped to zero.

        Args:
            x: Training inputs (windows, columns).
            strata: Class index of each window (windows,), or zeros for regression. The covariance is pooled
                within these groups.
        """
        total_sd = x.std(0).nan_to_num(0).clamp_min(_MIN_RELATIVE_SD * x.abs().amax(0) + 1e-30)
        scatter = Scatter.from_tensors((x - x.mean(0)) / total_sd, strata, int(strata.max()) + 1)
        within_sd = torch.where(x.amax(0) > x.amin(0), scatter.within_std * total_sd, torch.inf)
        self.centre = x.mean(0)
        matrix = whitening_matrix(scatter.pooled_covariance, self.shrinkage) / within_sd[:, None]
        self.matrix = matrix.float().contiguous()

    def refit(self, x: Tensor, strata: Tensor, weight: Tensor, bias: Tensor) -> None:
        """Fit on new data, and update the next linear layer so that its outputs do not change.

        Args:
            x: New training inputs (windows, columns).
            strata: Class index of each window (windows,).
            weight: Weight of the next layer (outputs, columns), updated in place.
            bias: Bias of the next layer (outputs,), updated in place.
        """
        old_centre = self.centre
        combined_weight = self.matrix @ weight.T
        self.fit(x, strata)
        weight.copy_((torch.linalg.pinv(self.matrix) @ combined_weight).T)
        bias += (self.centre - old_centre) @ combined_weight

    def forward(self, x: Tensor) -> Tensor:
        whitened = (x - self.centre) @ self.matrix
        return whitened + self.noise * torch.randn_like(whitened) if self.training else whitened


class Network(Head):
    """Base class of the heads that are trained by gradient descent.

    A subclass creates its layers in `build`, and may set data-dependent weights in `initialise`.

    Training has two passes. The first holds out the last training repetitions, and finds the best number of
    epochs by early stopping. The second trains a new network on all repetitions for that many epochs. If
    no repetition can be held out, only the second pass runs, for all `epochs`.

    Args:
        epochs: Maximum number of epochs.
        patience: Number of epochs without a lower validation loss after which the first pass stops.
        batch_size: Number of windows, or of sequences, in a batch.
        learning_rate: Default learning rate of the optimizer.
    """

    task_tags = TaskTags(classification=True, regression=True)
    fit_tags = FitTags(
        out_of_core=True, uses_trainer=True, is_network=True, trains_features=True, early_stopping=True
    )
    body: nn.Module
    feature_layers: FeatureLayers | None
    """The learnable features, which precede the standardisation and are trained with `body`."""
    label_smoothing = 0.0

    def __init__(self, epochs: int, patience: int, batch_size: int, learning_rate: float) -> None:
        super().__init__()
        check_at_least(1, epochs=epochs, patience=patience, batch_size=batch_size)
        check_positive(learning_rate=learning_rate)
        self.epochs = epochs
        self.patience = patience
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self._held_out: HeldOut | None = None
        # With `freeze`, these parameters and these layers' running statistics are not updated.
        self._frozen_parameters: list[Tensor] = []
        self._frozen_norm_layers: list[nn.Module] = []

    def build(self) -> nn.Module:
        """Create the layers with fresh weights. `prepare` has set the input and output sizes by then."""
        raise NotImplementedError

    def initialisation_data(self, examples: Examples, seed: int) -> InMemoryExamples:
        """Return the examples for `initialise` and `reinitialise`, with augmented copies if any."""
        return examples.with_augmented_copies(by_trial=False, seed=seed).sample

    def initialise(self, examples: InMemoryExamples) -> None:
        """Set the weights that are estimated from the data before training. By default there are none."""

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        self.feature_layers = FeatureLayers(blocks) if any(block.deferred for block in blocks) else None
        if self.feature_layers is not None:
            self.code_tags = replace(self.code_tags, user_defined=True)
        with torch.random.fork_rng(devices=[]):
            self.body = self.build()

    def check_training(self, training: Training) -> None:
        precision = training.trainer.get("precision")
        if getattr(self, "feature_layers", None) is not None and precision in _HALF_PRECISIONS:
            raise EmgtorchError(
                f"the precision {precision} would round the samples that learnable features are computed "
                f"from; use {precision.replace('true', 'mixed')}"
            )

    def compute_features(self, x: Tensor) -> Tensor:
        return x if self.feature_layers is None else self.feature_layers(x)

    def precompute(self, x: Tensor) -> Tensor:
        return self.standardise(x) if self.feature_layers is None else x

    def finish_inputs(self, x: Tensor) -> Tensor:
        """Apply to columns (..., columns) the part of `standardise` that `precompute` has left."""
        return x if self.feature_layers is None else self.standardise(x).to(x.dtype)

    def _reset_features(self, sample: InMemoryExamples, pretrained: Pretrained | None = None) -> None:
        """Replace any learnable features by a fresh copy, with its initial or its pretrained weights."""
        if self.feature_layers is None:
            return
        self.feature_layers = FeatureLayers(self.input_blocks).to(sample.x.device).eval()
        if pretrained is None:
            self.feature_layers.estimate_running_statistics(sample.x)
        elif weights := sub_state_dict(pretrained.tensors, "feature_layers."):
            self.feature_layers.load_state_dict(weights)

    def compute_scaling(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """Return the offset and the gain (columns,) that standardise the input.

        Raw windows get one gain per modality, which preserves the amplitude pattern across channels.
        Learnable features are scaled as they are before training.
        """
        if self.feature_layers is not None:
            self._reset_features(examples.sample)
            with torch.no_grad():
                return standard_scaling(self.feature_layers(examples.sample.x))
        if not self.input_tags.raw_windows:
            return super().compute_scaling(examples)
        x = examples.sample.x
        by_modality = x.split([block.size for block in self.blocks], 1)
        gains = [(1 / samples.std().clamp_min(1e-30)).expand(samples.shape[1]) for samples in by_modality]
        return torch.zeros_like(x[0]), torch.cat(gains)

    @property
    def loss_name(self) -> str:
        # Only a classifier has the buffer `absent`, and only a classifier smooths its labels.
        if self.label_smoothing and hasattr(self, "absent"):
            return f"{self.objective.loss_name} with label smoothing {self.label_smoothing}"
        return self.objective.loss_name

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        """Compute the default loss of the task, as a mean over the batch."""
        return self.objective.loss(scores, y, self.label_smoothing)

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Run the forward pass on a batch, and pair each output with its targets.

        Args:
            x: Standardised inputs (batch, columns).
            y: Class indices (batch,), or regression targets (batch, outputs).

        Returns:
            Pairs of scores (batch, outputs) and targets. The training loss is the mean of their losses.
        """
        return [(self.score(x), y)]

    def sample_indices(self, examples: Examples, generator: torch.Generator) -> Tensor:
        """Return the indices that an epoch is drawn from. By default, every window: (windows,)."""
        return torch.arange(len(examples))

    def reinitialise(self, examples: InMemoryExamples, freeze: bool) -> None:
        """Re-estimate the data-dependent weights after pretrained weights have been loaded.

        Args:
            examples: The fine-tuning data.
            freeze: Whether only the output layer may change.
        """

    def calibrate(self, validation: InMemoryExamples) -> None:
        """Fit the parameters that need held-out data. It is called between the two training passes."""

    def _output_layer_keys(self) -> set[str]:
        """Return the `state_dict` keys of `body` whose shapes depend on the number of outputs."""
        wider = copy.copy(self)
        wider.outputs = self.outputs + 1
        with torch.random.fork_rng(devices=[]):
            wider_state = wider.build().state_dict()
        return {
            name for name, tensor in self.body.state_dict().items() if tensor.shape != wider_state[name].shape
        }

    def output_layer_state(self, pretrained: Pretrained, fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the initial output layer for fine-tuning on a different set of outputs.

        Args:
            pretrained: The network that is fine-tuned.
            fresh: Newly initialised tensors of the output layer, by their key in `body`. By default they
                are returned unchanged.
        """
        return dict(fresh)

    def _load_pretrained(self, pretrained: Pretrained, examples: InMemoryExamples) -> None:
        """Load pretrained weights into `body`, and freeze all but the output layer if requested."""
        output_keys: set[str] = set()
        if pretrained.freezes or not pretrained.same_outputs:
            output_keys = self._output_layer_keys()
        fresh = {}
        if not pretrained.same_outputs:
            fresh = {name: tensor for name, tensor in self.body.state_dict().items() if name in output_keys}
        try:
            self.body.load_state_dict(
                sub_state_dict(pretrained.tensors, "body.") | self.output_layer_state(pretrained, fresh)
            )
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()
            raise EmgtorchError(f"start_from holds a network of another shape ({cause})") from error
        self.reinitialise(examples, pretrained.freezes)
        if not pretrained.freezes:
            return
        self._frozen_parameters = [
            weight
            for name, weight in self.named_parameters()
            if weight.requires_grad and name.removeprefix("body.") not in output_keys
        ]
        for weight in self._frozen_parameters:
            weight.requires_grad_(False)
        self._frozen_norm_layers = [
            layer for layer in self.modules() if getattr(layer, "track_running_stats", False)
        ]

    def train(self, mode: bool = True) -> Self:
        """Set the training mode. Frozen normalisation layers stay in evaluation mode."""
        super().train(mode)
        for layer in self._frozen_norm_layers:
            layer.eval()
        return self

    def _train(
        self, training: Examples, validation: Examples | None, epochs: int, context: FitContext
    ) -> LossHistory:
        """Build and initialise a new `body`, and train it for at most `epochs` epochs."""
        from emgtorch.networks.fitting import train

        with seeded_rng(context.seed, training.y.device):
            self.body = self.build().to(training.y.device)
            with torch.no_grad():
                self._reset_features(training.sample, context.pretrained)
                initial = self.initialisation_data(training, context.seed).map(self.finish_inputs)
                self.initialise(initial)
                if context.pretrained is not None:
                    self._load_pretrained(context.pretrained, initial)
            with torch.inference_mode(False), torch.enable_grad():
                return train(self, training, validation, epochs, context)

    def _unfreeze(self) -> None:
        """Make the layers that fine-tuning froze trainable again."""
        for weight in self._frozen_parameters:
            weight.requires_grad_(True)
        self._frozen_parameters = []
        self._frozen_norm_layers = []

    def learn(self, examples: Examples, context: FitContext) -> None:
        """Find the best number of epochs on a validation split, and then train the final network."""
        epochs = context.training.max_epochs(self.epochs)
        curves = None
        sample = examples.sample
        if folds := sample.folds(strata=self.objective.strata(sample.y)):
            training, validation = examples.train_val_split(folds[0])
            history = self._train(training, validation, epochs, context)
            # Stochastic weight averaging may add an epoch to update the batch normalisation.
            epochs = min(epochs, history.best_epochs())
            curves = history.curves()
            self._score_held_out(validation.sample)
            if (validation.groups == RESERVED_FOR_VALIDATION).all():
                # Trials that the user named for validation stay out of the final fit too.
                examples = training
        else:
            context.training.warn_of_idle_callbacks()
        final_history = self._train(examples, None, epochs, context)
        self._unfreeze()
        self.curves["loss"] = Curve("epoch", self.objective.loss_name, curves or final_history.curves())

    @torch.no_grad()
    def _score_held_out(self, validation: InMemoryExamples) -> None:
        """Run `calibrate`, and store the first pass's validation scores for the model's calibration."""
        self.to(validation.x.device).eval()
        validation = validation.map(self.finish_inputs)
        self.calibrate(validation)
        scores = torch.cat([self.score(batch) for batch in validation.x.split(_SCORING_BATCH_SIZE)])
        self._held_out = HeldOut(self.objective.decode(self, scores), validation.y)

    def held_out(self) -> HeldOut | None:
        return self._held_out

    def score(self, x: Tensor) -> Tensor:
        return self.body(x)

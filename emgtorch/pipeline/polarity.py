"""Invariance to the polarity of each channel, which flips when its two leads are swapped.

Most features do not depend on polarity. A covariance entry changes sign when one of its two channels flips,
and an odd feature such as the mean changes sign with its channel. For each window, `Polarity` finds the class
whose diagonal Gaussian could fit the window best, and then the channel signs that give the best fit. A window
therefore gives the same aligned features whichever channels are flipped.

A single window can be misleading if the classes have drifted, so adaptation pools a recording's evidence.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from emgtorch.errors import warn
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.examples import Examples
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality

_E = TypeVar("_E", bound=Examples)
# Up to this many signs, the search is exhaustive. With more, it uses hill climbing.
_MAX_EXHAUSTIVE_SIGNS = 11
CLIMBING_STEPS = 12  # Each step of hill climbing flips at most one sign.
_BATCH_ELEMENTS = 1 << 22  # Windows are aligned in batches whose largest tensor has about this many elements.
# A window is conclusive about a channel's sign only if its template predicts this much evidence, in nats,
# and the window provides this fraction of the predicted evidence.
_MIN_EVIDENCE_NATS = 12.0
_MIN_EVIDENCE_FRACTION = 0.6
_MIN_SWAPPED_WINDOWS = 20  # A swap is reported once this many consecutive conclusive windows have shown it.
_PROBE_OFFSET = 0.3  # Added to the test noise, so that odd features such as the mean are not close to zero.
_ODD_TOLERANCE = 1e-3  # Relative tolerance of the test f(-x) = -f(x).
_VARIANCE_FLOOR = 1e-6  # This fraction of a column's mean square is added to its variance.


def _best_signs(agreement: Tensor, pairs: Tensor, n_signs: int, patterns: Tensor | None) -> Tensor:
    """Find the signs that maximise the sum over pairs of agreement * sign[first] * sign[second].

    Args:
        agreement: Evidence that the two signs of each pair are equal (windows, pairs).
        pairs: The indices of the two signs of each pair (pairs, 2).
        n_signs: Number of signs.
        patterns: All candidates (patterns, signs) for an exhaustive search, or None for hill climbing.

    Returns:
        The signs (windows, signs), each 1 or -1.
    """
    first, second = pairs.T
    if patterns is not None:
        return patterns[(agreement @ (patterns[:, first] * patterns[:, second]).T).argmax(1)]
    matrix = agreement.new_zeros(agreement.shape[0], n_signs, n_signs)
    matrix[:, first, second] = matrix[:, second, first] = agreement
    # Start from the signs relative to the best-connected channel, which flip as the channels do.
    strongest = matrix.abs().sum(2).argmax(1)
    strongest_row = matrix[torch.arange(matrix.shape[0], device=matrix.device), strongest]
    signs = (strongest_row + one_hot(strongest, n_signs) * 1e-30).sign()  # That channel itself gets +1.
    # Each step flips the sign that disagrees most with the others, if any disagrees.
    for _ in range(CLIMBING_STEPS):
        support = (matrix @ signs[..., None])[..., 0]
        worst = (support * signs).min(1)
        signs = signs * (1 - 2 * one_hot(worst.indices, n_signs) * (worst.values < 0)[:, None])
    return torch.where(signs < 0, -1.0, 1.0).to(agreement.dtype)


def _apply_in_batches(
    function: Callable[..., tuple[Tensor, Tensor]], batch_size: int, *inputs: Any
) -> Sequence[Tensor]:
    """Apply a function to batches of rows, and concatenate its two outputs. An input may be None."""
    if torch.compiler.is_compiling():  # Batching would fix the number of windows in the graph.
        return function(*inputs)
    results = [
        function(*(None if tensor is None else tensor[start : start + batch_size] for tensor in inputs))
        for start in range(0, len(inputs[0]), batch_size)
    ]
    return results[0] if len(results) == 1 else [torch.cat(outputs) for outputs in zip(*results, strict=True)]


class Polarity(nn.Module):
    """Align the signs of one modality's features with templates, which are the class means from training.

    There is one sign per channel, and one for a reference that never flips. Each sign-dependent column
    belongs to a pair of signs, and flips with their product.

    Args:
        tensors: The saved buffers, by name.
    """

    # These buffers are saved in model files under these names.
    block: Tensor
    """The index of the modality."""
    columns: Tensor
    """The indices of the modality's columns among all features."""
    pairs: Tensor
    """The indices of the two signs of each pair: (pairs, 2)."""
    pair_of: Tensor
    """The pair of each of the modality's columns. An even column, which never flips, has `len(pairs)`."""
    members: Tensor
    """1 where a column depends on a channel: (channels, columns)."""
    means: Tensor
    """The templates: (templates, columns)."""
    variance: Tensor
    """The pooled within-class variance: (columns,)."""

    # These are derived from the saved buffers.
    pair_columns: Tensor
    """The columns of each pair, padded: (pairs, columns per pair)."""
    pair_weights: Tensor
    """The discriminant weights, mean / variance, by pair: (pairs, columns per pair, templates)."""
    even_weights: Tensor
    """The discriminant weights of the even columns, and 0 for the others: (columns, templates)."""
    energies: Tensor
    """The constant terms of the discriminants, mean ** 2 / (2 variance): (columns, templates)."""
    incidence: Tensor
    """1 where a sign belongs to a pair: (pairs, signs)."""
    expected_agreement: Tensor
    """The agreement that a window equal to the template would have: (templates, pairs)."""
    patterns: Tensor | None
    """All sign patterns (patterns, signs) whose first sign is 1, or None if there are too many."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)
        self._block_index = int(self.block)
        self._n_signs = int(self.pairs.max()) + 1
        rows = [(self.pair_of == k).nonzero()[:, 0] for k in range(len(self.pairs))]
        # The padding indexes a column of zeros, which is appended to the features.
        pair_columns = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=len(self.columns))
        weights = self.means / self.variance
        is_even = self.pair_of == len(self.pairs)
        patterns = None
        if self._n_signs <= _MAX_EXHAUSTIVE_SIGNS:
            patterns = weights.new_tensor(
                [(1, *signs) for signs in product([1, -1], repeat=self._n_signs - 1)]
            )
        derived = {
            "pair_columns": pair_columns,
            "pair_weights": pad(weights, (0, 1))[:, pair_columns].permute(1, 2, 0).contiguous(),
            "even_weights": (weights * is_even).T.contiguous(),
            "energies": (weights * self.means / 2).T.contiguous(),
            "incidence": one_hot(self.pairs, self._n_signs).sum(1).float(),
            "expected_agreement": pad(weights * self.means, (0, 1))[:, pair_columns].sum(2),
            "patterns": patterns,
        }
        for name, value in derived.items():
            self.register_buffer(name, value, persistent=False)

    def channel_names(self, blocks: Sequence[ColumnBlock]) -> Sequence[str]:
        """Return the channel names of the aligned modality."""
        return blocks[self._block_index].channels

    def _agreement(self, x: Tensor, valid: Tensor | None, template: Tensor | None) -> tuple[Tensor, Tensor]:
        """Compute the evidence that each pair has the same sign as in the template.

        Args:
            x: The modality's features (windows, columns).
            valid: 1 for the columns to use and 0 for the others (windows, columns), or None to use all.
            template: The template index of each window (windows,), or None to choose the best one.

        Returns:
            The agreement (windows, pairs), and the template indices (windows,).
        """
        x = x.nan_to_num(0, 0, 0) if valid is None else x.nan_to_num(0, 0, 0) * valid
        agreements = torch.bmm(pad(x, (0, 1))[:, self.pair_columns].transpose(0, 1), self.pair_weights)
        if template is None:
            energies = self.energies.sum(0) if valid is None else valid @ self.energies
            template = (x @ self.even_weights - energies + agreements.abs().sum(0)).argmax(1)
        return agreements.gather(2, template.expand(len(agreements), -1)[..., None])[..., 0].T, template

    def _search_signs(self, agreement: Tensor, pooled: Tensor, template: Tensor) -> tuple[Tensor, Tensor]:
        """Find the best signs for the `pooled` agreement, and test them against each window's `agreement`.

        Returns:
            The sign of each pair (windows, pairs), and the swap indicators that `forward` returns.
        """
        signs = _best_signs(pooled, self.pairs, self._n_signs, self.patterns)
        factors = signs[:, self.pairs[:, 0]] * signs[:, self.pairs[:, 1]]

        n_channels = len(self.members)
        expected = self.expected_agreement[template] @ self.incidence
        observed = (agreement * factors) @ self.incidence
        is_conclusive = (expected > _MIN_EVIDENCE_NATS) & (observed > _MIN_EVIDENCE_FRACTION * expected)
        # Flipping some channels is equivalent to flipping all others, so the minority counts as swapped.
        majority = torch.where((signs * is_conclusive).sum(1, keepdim=True) < 0, -1.0, 1.0)
        return factors, (majority * signs * is_conclusive)[:, :n_channels]

    def forward(
        self,
        x: Tensor,
        faults: np.ndarray | None = None,
        template: Tensor | None = None,
        pool_windows: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Align the signs of the features.

        Args:
            x: Features of all modalities (windows, columns).
            faults: Fault codes (windows, channels). The columns of faulty channels give no evidence.
            template: The template index of each window (windows,). By default the best one is chosen.
            pool_windows: Pool the evidence, and give all windows the same signs.

        Returns:
            The aligned features (windows, columns), and swap indicators (windows, channels): -1 for a
            swapped channel, 1 for an unswapped one, and 0 if the window is inconclusive.
        """
        features = x[:, self.columns]
        valid = None
        if faults is not None:
            valid = (torch.from_numpy(faults != 0).to(features) @ self.members == 0).to(features)
        batch_size = max(1, _BATCH_ELEMENTS // (len(self.pairs) * len(self.means)))
        agreement, template = _apply_in_batches(
            self._agreement, batch_size, features.detach().to(self.means.dtype), valid, template
        )
        pooled = agreement.sum(0).expand_as(agreement) if pool_windows else agreement
        factors, swaps = _apply_in_batches(self._search_signs, batch_size, agreement, pooled, template)
        flips = pad(factors, (0, 1), value=1.0)[:, self.pair_of]
        return x.index_copy(1, self.columns, features * flips), swaps

    def align(self, x: Tensor) -> Tensor:
        """Return the features (windows, columns), with each window aligned independently."""
        return self(x)[0]

    def with_templates(self, x: Tensor, classes: Tensor) -> "Polarity":
        """Return a copy with additional templates: the class means of the aligned features `x`."""
        means = _group_means(x[:, self.columns], classes.unique(return_inverse=True)[1])
        return Polarity(self.state_dict() | {"means": torch.cat([self.means, means])})


def count_swaps(swaps: np.ndarray, counts: np.ndarray | int) -> tuple[np.ndarray | int, list[int]]:
    """Update each channel's count of consecutive windows that show a swap.

    An inconclusive window leaves the count unchanged, and an unswapped one resets it.

    Args:
        swaps: Swap indicators (windows, channels) from `Polarity`.
        counts: The previous counts (channels,), or 0 at the start of a recording.

    Returns:
        The new counts, and the indices of the channels that have reached the reporting threshold.
    """
    if swaps.min(initial=0) == 0:
        return counts if isinstance(counts, int) else counts * (swaps == 0).all(0), []
    swapped = np.zeros(swaps.shape[1], bool)
    for window in swaps:
        counts = (counts + (window < 0)) * (window <= 0)
        swapped |= counts >= _MIN_SWAPPED_WINDOWS
    return counts, np.flatnonzero(swapped).tolist()


def format_swap_warning(channel: str) -> str:
    """Format the warning about a swapped channel."""
    return f"channel {channel} has changed its sign, as if its leads were swapped; the model allows for it"


@torch.no_grad()
def _find_odd_columns(front_end: FrontEnd, modality: Modality) -> list[bool]:
    """Test on noise which columns are odd, changing sign when all channels are negated."""
    shape = 2, len(modality.signals), front_end.windowing.length(modality.fs_out)
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0)) + _PROBE_OFFSET
    original, negated = modality.signal_columns(torch.cat([noise, -noise])).chunk(2)
    is_odd = ((original + negated).abs() < _ODD_TOLERANCE * original.abs()).all(0)
    return is_odd.tolist() * (1 + len(front_end.memory))


def _pair_structure(front_end: FrontEnd, index: int) -> dict[str, Tensor] | None:
    """Assign the columns of the modality with this index to pairs of signs.

    Returns:
        The buffers of a `Polarity` except `means` and `variance`. It is None if there is nothing to align:
        the modality has no covariance features, is spatially mixed, or is an envelope.
    """
    modality = front_end.modalities[index]
    blocks = front_end.blocks()
    columns = blocks[index].columns
    reference = len(modality.channels)
    channels = [tuple(sorted({channel for channel, _ in column.terms})) for column in columns]
    is_covariance = [
        c.feature.startswith("log_covariance") and len(column_channels) == 2
        for c, column_channels in zip(columns, channels, strict=True)
    ]
    if modality.mixing_matrix is not None or modality.is_envelope or not any(is_covariance):
        return None
    column_pairs: list[tuple[int, ...] | None] = []
    for column_channels, is_pair, is_odd in zip(
        channels, is_covariance, _find_odd_columns(front_end, modality), strict=True
    ):
        if is_pair:
            column_pairs.append(column_channels)
        elif is_odd and len(column_channels) == 1:
            column_pairs.append((column_channels[0], reference))
        else:
            column_pairs.append(None)
    pairs = {pair: k for k, pair in enumerate(sorted(set(filter(None, column_pairs))))}
    return {
        "block": torch.tensor(index),
        "columns": sum(block.size for block in blocks[:index]) + torch.arange(len(columns)),
        "pairs": torch.tensor(list(pairs)),
        "pair_of": torch.tensor([pairs[pair] if pair else len(pairs) for pair in column_pairs]),
        "members": torch.tensor(
            [[float(k in column_channels) for column_channels in channels] for k in range(reference)]
        ),
    }


def _group_means(x: Tensor, groups: Tensor) -> Tensor:
    """Average the rows of `x` by group index: (windows, columns) -> (groups, columns)."""
    return x.new_zeros(int(groups.max()) + 1, x.shape[1]).index_add(0, groups, x) / groups.bincount()[:, None]


def _align_trials(
    structure: dict[str, Tensor], x: Tensor, strata: Tensor, trials: Tensor, variance: Tensor
) -> Tensor:
    """Flip the signs of each training trial to agree with the earlier trials of its class.

    Args:
        structure: The result of `_pair_structure`.
        x: The modality's features (windows, columns).
        strata: The class index of each window (windows,).
        trials: The trial index of each window (windows,).
        variance: The within-trial variance (columns,).

    Returns:
        The features with consistent signs (windows, columns).
    """
    buffers = structure | {"columns": torch.arange(x.shape[1]), "variance": variance}
    means = _group_means(x, trials)
    trial_strata = strata.new_zeros(int(trials.max()) + 1).scatter(0, trials, strata)
    ranks = one_hot(trial_strata).cumsum(0).gather(1, trial_strata[:, None])[:, 0] - 1
    aligned = means.clone()
    # The trials are processed in rounds that double in size. Each is aligned with all earlier rounds.
    n_aligned = 1
    while n_aligned <= ranks.max():
        templates = _group_means(aligned[ranks < n_aligned], trial_strata[ranks < n_aligned])
        in_round = (ranks >= n_aligned) & (ranks < 2 * n_aligned)
        polarity = Polarity(buffers | {"means": templates})
        aligned[in_round] = polarity(means[in_round], template=trial_strata[in_round])[0]
        n_aligned *= 2
    return x * torch.where(aligned * means < 0, -1.0, 1.0)[trials]


def fit_polarity(
    front_end: FrontEnd,
    modality: str,
    examples: _E,
    strata: Tensor,
    orders: np.ndarray | None,
    sources: Sequence[str],
) -> tuple[Polarity | None, _E]:
    """Fit a modality's templates, align the training windows, and warn about swapped channels.

    Args:
        front_end: Describes the feature columns.
        modality: Name of the EMG modality.
        examples: The training windows, with their trial indices.
        strata: The class index of each window in `examples.sample`.
        orders: For a head that tracks electrode shift, the column order under each shift (shifts, columns).
        sources: The file name of each trial, for the warning.

    Returns:
        The fitted `Polarity` and the aligned examples. Without covariance features, no alignment is needed,
        and the result is None and the unchanged examples.
    """
    names = [candidate.name for candidate in front_end.modalities]
    structure = _pair_structure(front_end, names.index(modality)) if modality in names else None
    sample = examples.sample
    if structure is None or sample.trials is None:
        return None, examples
    x = sample.x.cpu()[:, structure["columns"]]
    strata = strata.cpu().unique(return_inverse=True)[1]
    trial_ids, trials = sample.trials.cpu().unique(return_inverse=True)
    floor = _VARIANCE_FLOOR * x.square().mean(0) + 1e-30
    # The variance within a trial does not depend on the signs.
    within_trials = (x - _group_means(x, trials)[trials]).square().mean(0) + floor
    x = _align_trials(structure, x, strata, trials, within_trials)
    means = _group_means(x, strata)
    variance = (x - means[strata]).square().mean(0) + floor
    if orders is not None and int(structure["block"]) == 0:
        # Add a template for every class under every electrode shift.
        shifted = torch.from_numpy(orders[:, : x.shape[1]])
        means = means[:, shifted].transpose(0, 1).flatten(0, 1)
        variance = variance[shifted].mean(0)
    polarity = Polarity(structure | {"means": means, "variance": variance}).to(sample.x.device)

    aligned, swaps = polarity(sample.x)
    swaps = swaps.cpu()
    swapped_in: dict[int, str] = {}
    for k, trial in enumerate(trial_ids.tolist()):
        for channel in count_swaps(swaps[trials == k].numpy(), 0)[1]:
            swapped_in.setdefault(channel, sources[trial])
    for channel, source in swapped_in.items():
        name = front_end.modalities[names.index(modality)].channels[channel]
        warn(
            f"channel {name} has the opposite sign in some training recordings, such as {source}, "
            "as if its leads were swapped; the model allows for it"
        )
    return polarity, examples.map(polarity.align, aligned)

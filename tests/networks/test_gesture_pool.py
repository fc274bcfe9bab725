"""Background folds of `gesture_tcn`: how subjects are assigned, and that no member trains on its fold."""

import pytest
import torch

from emgtorch import Recording
from emgtorch.data.background import background_subject_indices
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import Pretrained
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import make_head
from emgtorch.networks.gesture_pool import NO_FOLD, TrainingPool, WindowKind
from emgtorch.tasks.gestures.task import Detection

REST = 2


def make_examples(*trials):
    """Build random examples from each trial's (class, subject, number of windows)."""
    classes, subjects, lengths = torch.tensor(trials).T
    trial = torch.repeat_interleave(lengths)
    x = torch.randn(len(trial), 3, generator=torch.Generator().manual_seed(0))
    return InMemoryExamples(x=x, y=classes[trial], groups=trial, trials=trial, subjects=subjects[trial])


TRIALS = [(0, 0, 10), (1, 0, 10), (REST, 0, 10)]
EXAMPLES = make_examples(*TRIALS, *[(REST, subject, 30) for subject in (1, 2, 2, 3, 4)])
POOL = TrainingPool.from_examples(EXAMPLES, REST, n_folds=3)


def small_head(members):
    head = make_head({"gesture_tcn": {"members": members, "width": 4, "levels": 1}})
    head.prepare([ColumnBlock("emg", (3,))], Detection(["a", "b"], "rest").objective)
    return head


def bias_gradients(head, label, kind, fold):
    """Return the gradients of the output biases (members, gestures) for one sequence."""
    x = torch.randn(1, 8, 3, generator=torch.Generator().manual_seed(0))
    head.zero_grad()
    pairs = head.outputs_and_targets(x, torch.tensor([label, kind, fold]).expand(1, 8, 3))
    sum(head.loss(*pair) for pair in pairs).backward()
    return torch.stack([member.readout.bias.grad for member in head.body])


@pytest.mark.parametrize(
    ("sources", "subjects"),
    [
        (["a/type.csv", "a/walk.csv", "b/type.csv"], [0, 0, 1]),
        (["all/ann.csv", "all/bob.csv"], [0, 1]),
        (["the array"] * 3, [0, 1, 2]),
    ],
)
def test_background_subjects_are_folders_or_else_recordings(sources, subjects):
    recordings = [Recording(torch.zeros(1, 9), 100, source=source) for source in sources]
    assert background_subject_indices(recordings) == subjects


def test_each_background_subject_is_in_one_fold_and_trials_in_none():
    assert POOL.folds.tolist() == [NO_FOLD] * 30 + [0] * 30 + [1] * 60 + [2] * 30 + [0] * 30


def test_single_subject_is_split_into_contiguous_folds():
    pool = TrainingPool.from_examples(make_examples(*TRIALS, (REST, 1, 90)), REST, n_folds=3)
    assert pool.folds[30:].tolist() == [0] * 30 + [1] * 30 + [2] * 30
    runs = pool.run_bounds(pool.has_kind(WindowKind.NEW_BACKGROUND))
    assert runs.tolist() == [[30, 30], [60, 30], [90, 30]]


def test_no_sequence_mixes_folds():
    rows = POOL.sample_sequences(torch.ones_like(POOL.y, dtype=bool), 5, torch.Generator().manual_seed(0))
    folds = POOL.folds[rows]
    assert ((folds == folds[:, :1]) | (rows < 0)).all()
    assert folds[:, 0].unique().tolist() == [NO_FOLD, 0, 1, 2]


def test_a_stored_pool_keeps_the_folds_of_the_background_and_of_its_copy():
    augmented = POOL.augment(EXAMPLES, seed=0)
    tensors = POOL.to_buffers(augmented._replace(x=augmented.x + 1), seed=0)
    stored = TrainingPool.from_pretrained(Pretrained(tensors, [0, 1], 2), torch.device("cpu"))
    for kind, rows, offset in [
        (WindowKind.OLD_TRIAL, slice(30), 1),
        (WindowKind.OLD_BACKGROUND, slice(30, None), 0),
        (WindowKind.AUGMENTED_BACKGROUND, slice(30, None), 1),
    ]:
        subset = stored.where(stored.has_kind(kind))
        assert torch.equal(subset.folds, POOL.folds[rows])
        torch.testing.assert_close(subset.x, POOL.x[rows] + offset, atol=3e-3, rtol=0)


@pytest.mark.parametrize("fold", [NO_FOLD, 0, 2])
def test_a_member_gets_no_gradient_from_its_fold(fold):
    gradients = bias_gradients(small_head(3), REST, WindowKind.NEW_BACKGROUND, fold)
    assert gradients.any(1).tolist() == [member != fold for member in range(3)]


def test_replayed_trial_does_not_train_gesture_against_background():
    head = small_head(2)
    new, old = (
        bias_gradients(head, 0, kind, NO_FOLD) for kind in (WindowKind.NEW_TRIAL, WindowKind.OLD_TRIAL)
    )
    assert new.sum() < -1
    assert abs(old.sum()) < 1e-3 < old.abs().sum()

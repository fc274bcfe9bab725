"""The numbering of subjects, sessions and trials in a batch's `info`."""

from dataclasses import replace

import torch

import emgtorch
from emgtorch.data.batch_info import trial_info


def test_subjects_and_sessions_are_numbered_in_order_of_appearance():
    trial = emgtorch.Dataset.from_arrays(torch.ones(2, 1, 100), ["a", "b"], fs=100.0)[0]
    origins = [("zoe", "late"), ("zoe", "early"), ("adam", "early"), ("adam", "late")]
    info = trial_info([replace(trial, subject=subject, session=session) for subject, session in origins])
    assert {name: values.tolist() for name, values in info.items()} == {
        "subject": [0, 0, 1, 1],
        "session": [0, 1, 1, 0],
        "trial": [0, 1, 2, 3],
    }
    assert {values.dtype for values in info.values()} == {torch.int64}

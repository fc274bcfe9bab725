"""A user's `LightningModule` from a plugin, trained by `train.py` on simulated data."""

import sys

import pytest

from emgtorch.heads.registry import USER_HEADS

PLUGIN = """
import emgtorch
from own_methods import Penalised

STEPS = set()


@emgtorch.head(name="informed")
class Informed(Penalised):
    def training_step(self, batch, batch_idx):
        x, y, info = batch
        STEPS.add((self.hparams.weight, *info))
        return self.objective(x, y)
"""


@pytest.mark.usefixtures("blank_figures")
def test_its_step_gets_its_option_and_batch_info_and_conflicts_are_refused(train, tmp_path):
    (tmp_path / "informed_method.py").write_text(PLUGIN, encoding="utf-8")
    overrides = "plugins=[informed_method]", "model.head=informed", "model.features=[mav]"
    try:
        train(
            *overrides, "model.head.informed.weight=0.25", "trainer.batch_info=true", "trainer.max_epochs=1"
        )
        steps = sys.modules["informed_method"].STEPS
        assert steps == {(0.25, "subject", "session", "trial")}
        with pytest.raises(SystemExit, match=r"optimizer conflicts with Informed\.configure_optimizers"):
            train(*overrides, "optimizer=sgd", folder="refused")
    finally:
        USER_HEADS.pop("informed", None)
        sys.modules.pop("informed_method", None)

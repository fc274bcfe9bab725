"""wandb's own commands write the settings, in a scratch home. No run is started."""

import os
import subprocess
import sys

import pytest

ASK = "from emgtorch.runs.tracking import Tracking; print(Tracking({!r}).resolved_mode())"


@pytest.mark.slow
def test_the_mode_follows_wandbs_own_login_and_settings(tmp_path):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("WANDB", "XDG", "NETRC"))
    }
    environment |= {
        "HOME": str(tmp_path),
        "USERPROFILE": str(tmp_path),  # This is the home folder on Windows.
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_BASE_URL": "http://127.0.0.1:9",
    }

    def python(*arguments):
        options = {"env": environment, "cwd": tmp_path, "stdin": subprocess.DEVNULL, "timeout": 120}
        return subprocess.check_output([sys.executable, *arguments], encoding="utf-8", **options).strip()

    assert python("-c", ASK.format("online")) == "offline"
    python("-c", f"import wandb; wandb.login(key={'a' * 40!r}, verify=False)")
    assert python("-c", ASK.format("auto")) == "online"
    for command in "offline", "disabled":
        python("-m", "wandb", command)
        assert python("-c", ASK.format("auto")) == command
    assert python("-c", ASK.format("online")) == "online"

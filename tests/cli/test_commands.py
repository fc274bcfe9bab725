"""The commands inspect, features, predict, compare and benchmark, run in this process."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close

import emgtorch
from emgtorch.filesystem.managed_folder import safe_file_name

UNSAFE_LABELS = ["=SUM(A1)", "<script>alert(1)</script>", "$\\frac{$"]


@pytest.fixture
def exports(tiny, tmp_path):
    """Write the tiny data set as CSV files, with labels and channel names that need escaping."""
    rows = []
    for k, trial in enumerate(tiny.trials):
        frame = pd.DataFrame(trial.signals["emg"].signal[:, 1000:].T.numpy(), columns=["@a", "<b>", "$c^$"])
        frame.assign(time=np.arange(len(frame)) / 1000).to_csv(tmp_path / f"{k}.csv", index=False)
        rows.append((f"{k}.csv", "../x", UNSAFE_LABELS[trial.label - 1], trial.repetition))
    pd.DataFrame(rows, columns=["file", "subject", "label", "repetition"]).to_csv(
        tmp_path / "manifest.csv", index=False
    )


def test_unsafe_text_is_escaped_from_inspect_to_predict(exports, train, command, tmp_path):
    assert "12 recordings" in command("inspect", ".").out
    assert train("model=htd_lda", "data=folder", "data.root=.")["labels"] == sorted(UNSAFE_LABELS)
    assert "<script>" not in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "'=SUM(A1)" in (tmp_path / "run/tables/confusion_counts.csv").read_text(encoding="utf-8")
    (model,) = (tmp_path / "run/models").iterdir()
    table = pd.read_csv(
        io.StringIO(command("predict", model, "0.csv", "1.csv", "--plot", "decisions.png").out)
    )
    assert table.groupby("file")["label"].agg(lambda labels: labels.mode()[0]).tolist() == [
        "'=SUM(A1)",
        UNSAFE_LABELS[1],
    ]
    assert table["time_s"][0] == 0.2
    with pytest.raises(SystemExit, match=r"decisions\.png exists"):
        command("predict", model, "0.csv", "--plot", "decisions.png")
    live = pd.read_csv(io.StringIO(command("live", model, "--replay", "0.csv", "--speed", 0).out))
    assert live["label"].tolist() == table["label"][:11].tolist()


def test_file_names_are_one_component_and_distinct():
    names = [safe_file_name(text) for text in ("..", "a/b", "a%2Fb", "a\\b", "", "Zoë 1")]
    assert len(set(names)) == 6
    assert all(Path(name).name == name and name[0] != "." for name in names)


@pytest.mark.parametrize("output", ["table.csv", "table.parquet"])
def test_features_writes_a_row_per_window(exports, command, output):
    command(
        "features",
        "0.csv",
        "1.csv",
        "--features",
        "rms,{ar: {order: 2}}",
        "--preprocess",
        "",
        "--channels",
        "<b>",
        "-o",
        output,
    )
    table = (pd.read_csv if output.endswith("csv") else pd.read_parquet)(output)
    assert list(table.columns) == ["file", "start_s", "end_s", "<b>:rms", "<b>:ar.1", "<b>:ar.2"]
    assert len(table) == 22
    assert_close(table["<b>:rms"][1], np.sqrt(np.mean(pd.read_csv("0.csv")["<b>"][100:300] ** 2)), 1e-5)


def test_the_feature_list_is_complete(command):
    assert set(emgtorch.list_features()) <= set(command("features", "--list").out.split())


def test_inspect_finds_each_fault_and_no_other(command, tmp_path):
    noise = np.random.default_rng(0).standard_normal((5, 8000))
    noise[4, 100:110] = np.nan
    hum = noise[3] + np.sin(2 * np.pi * 60 * np.arange(8000) / 1000)
    np.savez(
        tmp_path / "a.npz",
        fine=noise[0],
        dead=noise[1] * 0,
        loud=noise[2].clip(-2, 2),
        hum=hum,
        torn=noise[4],
        fs=1000,
    )
    faults = [
        line.split(": ")[1]
        for line in command("inspect", "a.npz", "--plot", "a.png").out.splitlines()
        if "Look" in line
    ]
    assert faults == ["flat in dead", "gaps in torn", "clipped in loud", "hum in hum"]
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.usefixtures("blank_figures")
def test_compare_pairs_runs_by_subject(train, command, tmp_path):
    first, second = (
        train(f"model={m}", "data.subjects=[1,2,3]", folder=m)["accuracy"] for m in ("htd_lda", "ar5_lda")
    )
    command("compare", "htd_lda", "ar5_lda", "-o", "pairs.csv")
    assert pd.read_csv("pairs.csv")["difference (points)"][0] == pytest.approx(100 * (first - second))
    assert (tmp_path / "comparison.png").exists()
    command("compare", "htd_lda", "ar5_lda", "-o", "pairs.tex")
    assert "htd\\_lda & ar5\\_lda & $" in (tmp_path / "pairs.tex").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match="exists"):
        command("compare", "htd_lda", "ar5_lda", "-o", "pairs.tex")
    train("model=htd_lda", folder="fewer")
    with pytest.raises(SystemExit, match="cannot be paired"):
        command("compare", "htd_lda", "fewer")


@pytest.mark.slow
def test_benchmark_runs_on_simulated_data(command, tmp_path):
    printed = command("benchmark", "--repeats", 1, "--only", "peak", "live", "reading", "-o", "speed.csv").out
    table = (tmp_path / "speed.csv").read_text(encoding="utf-8")  # The printed table wraps its cells.
    assert "Simulated data" in printed
    assert all(phrase in table for phrase in ("of the peak", "published decision", "pandas.read_csv"))


@pytest.mark.long
def test_benchmark_times_the_fits_and_plots_them(command, tmp_path):
    command("benchmark", "--repeats", 1, "--only", "fits", "--plot", "speed.png", "-o", "speed.csv")
    assert "AutoReg + arch" in (tmp_path / "speed.csv").read_text(encoding="utf-8")
    assert (tmp_path / "speed.png").exists()


def test_an_output_never_replaces_an_input(exports, command, tmp_path):
    before = (tmp_path / "0.csv").read_bytes()
    with pytest.raises(SystemExit, match="is also an input"):
        command("features", "0.csv", "-o", "./0.csv", "--overwrite")
    assert (tmp_path / "0.csv").read_bytes() == before


def test_no_command_lists_the_commands(command, capsys):
    with pytest.raises(SystemExit):
        command()
    assert "time emgtorch against other libraries" in capsys.readouterr().out

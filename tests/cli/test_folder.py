"""A command never loses a file, and sees trouble with its folder before any work."""

import errno
from pathlib import Path

import numpy as np
import pytest

import tucker_manifold as tm
from tucker_manifold.cli.folder import FIT_FILES, reserved
from tucker_manifold.cli.main import main

from ..planted import corrupted


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tucker_manifold.cli.report.can_plot", lambda: False)
    np.save("in.npy", corrupted((12, 10, 9), 2)[0])
    return lambda *flags: main(["fit", "in.npy", "--rank", "2", "--out", "out", *flags])


def test_only_what_a_run_wrote_is_replaced(fit, capsys):
    assert fit("--modes", "a,b,c") == 0
    Path("out/factors_2024_notes.csv").write_text("mine")
    Path("out/.draft-abcd1234").mkdir()  # As a killed run leaves it.
    assert fit("--force") == 0
    names = {path.name for path in Path("out").iterdir()}
    ours = {f"factors_{k}_mode_{k}.csv" for k in range(3)}
    assert names == {*FIT_FILES, *ours, "factors_2024_notes.csv"}
    Path("out/factors_0_a.csv").write_text("mine")
    assert fit("--force", "--modes", "a,b,c") == 1
    assert Path("out/factors_0_a.csv").read_text() == "mine"
    assert "no result of an earlier run" in capsys.readouterr().err


def test_an_input_in_another_case_is_not_replaced(fit, capsys):
    Path("Events.csv").write_text("a,b,value\n")
    assert main(["events", "Events.csv", "--out", ".", "--force"]) == 1
    assert "would replace" in capsys.readouterr().err


def test_a_second_command_is_refused(fit, capsys):
    with reserved(Path("out"), FIT_FILES, [], force=False):
        assert fit() == 1
    assert "Another command" in capsys.readouterr().err and not Path("out").exists()


def test_a_folder_that_cannot_be_written_is_named_before_reading(fit, capsys, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr("tempfile.mkdtemp", refuse)
    Path("in.npy").write_text("damaged")
    assert fit() == 1
    assert "cannot be written to out: Read-only" in capsys.readouterr().err


def test_a_saved_fit_with_any_array_shortened_is_refused(tmp_path):
    data = corrupted()[0] * np.geomspace(1, 1e4, 22)
    data[0, :3] = np.nan
    tm.decompose(data, (2, 3, 2)).save(tmp_path / "fit.npz")
    arrays = dict(np.load(tmp_path / "fit.npz"))
    for name, array in arrays.items():
        if array.ndim and len(array) > 2 and name != "history":
            np.savez(tmp_path / "short.npz", **arrays | {name: array[:-1]})
            with pytest.raises(ValueError, match="damaged"):
                tm.load(tmp_path / "short.npz")

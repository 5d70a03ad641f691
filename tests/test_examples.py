"""The examples run, and print what they promise."""

import re
import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, capsys, monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


def test_demo_finds_the_jumps(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert run("demo.py", capsys, monkeypatch) == "[40.0, 80.0]\n"
    assert (tmp_path / "demo.png").stat().st_size > 10_000


def test_own_loop_comes_close_to_the_exact_fit(capsys, monkeypatch):
    results = re.findall(r"to (\S+); exact (\S+)", run("own_loop.py", capsys, monkeypatch))
    assert len(results) == 3
    assert all(float(exact) <= float(end) < 1.05 * float(exact) for end, exact in results)


def test_training_prints_both_accuracies(capsys, monkeypatch):
    output = run("train.py", capsys, monkeypatch, "--seeds", "1", "--steps", "40")
    label, *accuracies = output.splitlines()[-1].split()
    assert label == "mean" and [float(value) > 0.6 for value in accuracies] == [True, True]


def test_the_image_layer_helps(capsys, monkeypatch):
    output = run("train_images.py", capsys, monkeypatch, "--seeds", "1", "--steps", "30")
    without, with_it = (float(line.split()[-1]) for line in output.splitlines())
    assert with_it > without + 0.05

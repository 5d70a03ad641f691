"""Recordings whose changes people have marked, and the scores of van den Burg and Williams."""

import json
from typing import NamedTuple

import numpy as np
import torch

import torchtvf as tvf


class Marked(NamedTuple):
    y: torch.Tensor
    space: str
    marks: list  # each person's changes
    margin: int


def _standardised(values):
    x = np.array(values, float)
    return torch.from_numpy((x - x.mean(0)) / x.std(0))


def collections(folder):
    """Each collection's recordings, from the folder that holds tcpd.json and motion.npz."""
    turing = json.loads((folder / "tcpd.json").read_text("utf-8")).values()
    with np.load(folder / "motion.npz") as file:
        motion = dict(file)
    return {
        "Turing": [
            Marked(_standardised(one["values"]), "euclidean", one["annotations"], 5)
            for one in turing
        ],
        "HASC": [in_windows(motion["hasc"], motion["hasc_changes"], 50, 2)],
        "Bees": [
            Marked(_standardised(motion[bee]), "euclidean", [motion[f"{bee}_changes"]], 10)
            for bee in (f"bee{k}" for k in range(1, 7))
        ],
    }


def in_windows(signal, changes, window, margin):
    covariances = tvf.data.sliding_covariance(signal.astype(float), window, window)
    covariances += 1e-4 * covariances.diagonal(0, 1, 2).mean(0).diag()
    return Marked(covariances, "spd", [[round(row / window) for row in changes]], margin)


def cover(marks, found, n):
    true, ours = np.unique([0, *marks, n]), np.unique([0, *found, n])
    shared = np.minimum(true[1:, None], ours[1:]) - np.maximum(true[:-1, None], ours[:-1])
    jaccard = shared.clip(0) / (np.diff(true)[:, None] + np.diff(ours) - shared.clip(0))
    return jaccard.max(1) @ np.diff(true) / n


def _matches(marks, found, margin):
    unused = set(found)
    for mark in sorted(marks):
        near = [(abs(mark - place), place) for place in unused if abs(mark - place) <= margin]
        unused -= {min(near)[1]} if near else set()
    return len(found) - len(unused)


def _f1(everyone, found, margin):
    found, everyone = {0, *found}, [{0, *marks} for marks in everyone]
    precision = _matches(set().union(*everyone), found, margin) / len(found)
    recall = np.mean([_matches(marks, found, margin) / len(marks) for marks in everyone])
    return 2 * precision * recall / (precision + recall)


def scores(recordings, method):
    """The mean cover and F1 of ``method(y, space)``, which gives a list of changes."""
    rows = []
    for y, space, marks, margin in recordings:
        found = method(y, space)
        covered = np.mean([cover(own, found, len(y)) for own in marks])
        rows.append((covered, _f1(marks, found, margin)))
    return np.mean(rows, 0)


def print_tables(tables, names):
    """In Markdown: those that are named, or all."""
    for table in names or tables:
        for number, row in enumerate(tables[table]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            print("| --- " * len(row) + "|\n" if number == 0 else "", end="")
        print()

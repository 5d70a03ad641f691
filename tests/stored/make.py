"""Store one of everything that a release can save: python tests/stored/make.py <commit>.zip

Run it with that release installed. The archive holds each object as ``<name>.pkl`` and
``<name>.pt``, and in ``facts.pkl`` what the release itself said of it.
"""

import datetime as dt
import io
import pickle
import sys
import warnings
import zipfile

import geoopt
import numpy as np
import pandas as pd
import torch

import torchtvf as tvf

STEP = [0.0, 0.1, 0, 1, 1.1, 1]
POINTS = torch.tensor([[0.1, 0.2, 0], [0.1, 0.25, 0.1], [-0.3, 0, 0.2], [-0.3, 0.1, 0.2]]).double()
IMAGE = torch.tensor([[0.0, 0.1, 1], [0.2, 0, 1.1]]).double()
ATTRIBUTES = """space y t values lam huber penalty objective converged error_bound n_iter jump_mask
segment_ids regions gap hierarchy lams errors standard_errors lam_1se folds fit seconds distance
history covariances means channels window"""


def spaces():
    ball = geoopt.PoincareBall(0.7)
    manifolds = {
        "ball": ball,
        "lorentz": geoopt.Lorentz(),
        "scaled": geoopt.Scaled(ball, 2),
        "product": geoopt.ProductManifold((ball, 2), (geoopt.Euclidean(), 1)),
    }
    for name, manifold in manifolds.items():
        yield name, tvf.nn.TVFrechetLoss(manifold, 1).space
    for metric in "affine", "log_euclidean", "log_cholesky":
        yield metric, tvf.SPD(metric)
    yield "sphere", tvf.Sphere()
    yield "simplex", tvf.Simplex()
    yield "wasserstein", tvf.Wasserstein([0.1, 0.5, 0.8])
    yield "euclidean", tvf.Euclidean(2)
    yield "circle", tvf.Circle(24)
    yield "rotations", tvf.Rotations("matrix", "cubic")
    yield "hpd", tvf.HPD()
    yield "correlation", tvf.Correlation()
    yield "tree space", tvf.TreeSpace(rooted=True)


def results():
    hours = pd.date_range("2020-10-25", periods=6, freq="h", tz="Europe/Paris")
    days = [dt.date(2020, 1, day) for day in range(1, 7)]
    frame = pd.DataFrame({"a": STEP, "b": STEP}, index=list("uvwxyz"))
    trees = [tvf.simulate.TREES[k] for k in (0, 0, 2, 2)]
    yield "fit", tvf.fit(STEP, "euclidean", 0.2)
    yield "batch", tvf.fit([STEP, STEP[::-1]], tvf.Euclidean(0), [0.2, 0.1])
    yield "robust fit with a zone", tvf.fit(STEP, "euclidean", 0.2, t=hours, huber=0.5)
    yield "fit with labels", tvf.fit(frame, "euclidean", 0.2, t="index")
    yield "fit of trees", tvf.fit(trees, tvf.TreeSpace(rooted=True), 0.1)
    yield "fit in a ball", tvf.fit(POINTS, geoopt.PoincareBall(0.7), 0.1)
    yield "path", tvf.fit_path(STEP, "euclidean", [1, 0.2])
    yield "changes", tvf.detect(STEP, "euclidean", n_jumps=1, t=days)
    yield "changes with a zone", tvf.detect(STEP, "euclidean", t=hours)
    yield "image", tvf.fit_image(IMAGE, "euclidean", 0.05, mask=IMAGE != 0.2)
    yield "graph", tvf.fit_graph(STEP, [[k, k + 1] for k in range(5)], "euclidean", 0.2)
    yield "cross-validation", tvf.cross_validate(STEP, "euclidean", [0.1, 1])
    yield "comparison", tvf.compare_solvers(STEP, "euclidean", 0.2, max_iter=8)
    yield "segments", tvf.fit(STEP, "euclidean", 0.2, t=hours).segments()
    yield "detected segments", tvf.detect(STEP, "euclidean", n_jumps=1, t=days).segments()
    yield "segment", tvf.fit(STEP, "euclidean", 0.2).segments()[1]
    yield "tree", tvf.Tree(trees[0])
    yield (
        "image, channels first",
        tvf.fit_image(IMAGE[None], "euclidean", 0.05, channels_first=True),
    )
    yield from modelled_changes()
    yield from regimes()
    for simulate in tvf.simulate.spd, tvf.simulate.wasserstein, tvf.simulate.trees:
        yield f"simulated {simulate.__name__}", simulate(2, "II")


def modelled_changes():
    rng, step = np.random.default_rng(0), np.arange(72)
    y = rng.normal(size=(72, 2)) / 10 + (3 * (step >= 40) + np.sin(np.pi * step / 3))[:, None]
    hours = pd.date_range("2020-10-24", periods=72, freq="h", tz="Europe/Paris")
    uneven = step + rng.random(72)
    directions = np.c_[y, 9 + 0 * step] / np.linalg.norm(np.c_[y, 9 + 0 * step], axis=1)[:, None]
    trend = tvf.detect(y + step[:, None], "euclidean", n_jumps=1, trend=True, t=hours)
    yield "trend", trend
    yield "sloped segments", trend.segments()
    yield "reasons", trend.explain()
    yield "cycle", tvf.detect(y, "euclidean", period=6, t=hours)
    yield "cycle at uneven times", tvf.detect(y, "euclidean", period=12, t=2 * uneven)
    yield "cycles of a batch", tvf.detect(np.stack([y, -y]), "euclidean", period=6, trend=True)
    yield "cycle on a sphere", tvf.detect(directions, "sphere", period=6, trend=True, n_jumps=1)
    yield "standardised", tvf.detect(y * [1, 1e3], "euclidean", standardize=True, min_share=0.03)


def regimes():
    x = np.random.default_rng(0).normal(size=(400, 2))
    x[250:, 0], x[7] = 6 * x[250:, 0], np.nan
    days = pd.date_range("2020", periods=400, tz="Asia/Tokyo")
    found = tvf.detect_signal(pd.DataFrame(x, days, ["a", "b"]), lags=1)
    yield "regimes", found
    yield "one regime", tvf.detect_signal(x[:250, 1])
    yield "table of regimes", found.segments()


def modules():
    delta = torch.nn.Parameter(torch.tensor(0.1))
    yield "layer", tvf.nn.TVDenoise("euclidean", 0.05)
    yield "learning layer", tvf.nn.TVDenoise("euclidean", 0.05, learn_lam=True, huber=delta)
    yield "robust layer", tvf.nn.TVDenoise("euclidean", 0.05, huber=torch.tensor(0.1))
    yield "layer in a ball", tvf.nn.TVDenoise(geoopt.PoincareBall(0.7), 0.05, huber="auto")
    yield "image layer", tvf.nn.TVDenoiseImage(tvf.Euclidean(0), 0.01, learn_lam=True, tol=1e-12)
    yield "loss", tvf.nn.TVFrechetLoss("euclidean", 0.05, reduction="sum", huber=0.1)


def facts(value):
    """Plain data that say what an object holds, through its public interface alone."""
    if isinstance(value, torch.Tensor):
        return value.detach().numpy()
    if isinstance(value, tvf.Space):
        return repr(value)
    if isinstance(value, torch.nn.Module):
        targets = [POINTS.flip(0)] if isinstance(value, tvf.nn.TVFrechetLoss) else []
        return {"output": facts(value(POINTS, *targets)), **facts(dict(value.state_dict()))}
    if isinstance(value, dict | tvf.Comparison):
        return {key: facts(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [facts(part) for part in value]
    if isinstance(value, tvf.Fit | tvf.Changes) and value.objective.ndim == 0:
        return {"times": facts(value.jump_times), **attributes(value)}
    if isinstance(value, tvf.Regimes):
        tables = {"segments": facts(value.segments()), "reasons": facts(value.explain())}
        return {**tables, **attributes(value)}
    if isinstance(value, tvf.simulate.Simulation):
        return {"truth": facts(value.truth(value.t)), **attributes(value)}
    if isinstance(value, float | int | np.ndarray):
        return value
    return attributes(value) or str(value)


def attributes(value):
    if not type(value).__module__.startswith("torchtvf"):
        return {}
    return {
        name: facts(getattr(value, name)) for name in ATTRIBUTES.split() if hasattr(value, name)
    }


def write(path):
    with warnings.catch_warnings(action="ignore", category=tvf.ConvergenceWarning):
        objects = dict([*spaces(), *results(), *modules()])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in objects.items():
            torch.save(value, file := io.BytesIO())
            archive.writestr(f"{name}.pt", file.getvalue())
            archive.writestr(f"{name}.pkl", pickle.dumps(value))
        archive.writestr("facts.pkl", pickle.dumps(facts(objects)))


if __name__ == "__main__":
    write(sys.argv[1])

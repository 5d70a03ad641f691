import copy
import io
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, assert_same_fit, series, tensor


@pytest.fixture
def step():
    return tvf.fit(
        [0, 0, 9, 1, 1], "euclidean", 0.2, t=[0, 10, 11, 20, 30], weights=[1, 1, 0, 1, 1]
    )


def test_prediction_rules(step):
    t = [-float("inf"), -5, 14.9, 15, 15.1, 19.9, 20, 99]
    assert_close(step.predict(t), [0.2] * 6 + [0.8] * 2)
    assert_close(step.predict(t, "nearest"), [0.2] * 4 + [0.8] * 4)
    assert step.predict(25).shape == () and step.predict([]).shape == (0,)
    with pytest.raises(ValueError, match=r"t\[1\] is NaN"):
        step.predict([0, float("nan")])
    with pytest.raises(ValueError, match="rule"):
        step.predict(0, "cubic")


def test_float32_times_can_be_asked_for_as_typed():
    result = tvf.fit([0, 0, 1, 1], "euclidean", 0, t=torch.tensor([0.1, 0.2, 0.3, 0.4]))
    assert result.predict([0.1, 0.2, 0.3, 0.4]).tolist() == [0, 0, 1, 1]
    assert result.jump_times.dtype == torch.float32


def test_each_series_may_predict_at_its_own_times():
    result = tvf.fit([[0, 1], [2, 3]], tvf.Euclidean(0), 0)
    assert result.predict([[0, 0, 1], [1, 5, -1]]).tolist() == [[0, 0, 1], [3, 3, 2]]


def test_refit_puts_each_segment_at_its_mean(name, space, step, device):
    assert_close(step.refit(), [0, 0, 0, 1, 1])
    y = series(name, device=device)
    result = tvf.fit(y, space, 0.1)
    refitted = result.refit()
    for segment in result.segment_ids.unique():
        inside = result.segment_ids == segment
        assert space.logmap(refitted[inside], y[inside]).sum(0).abs().max() < 1e-7


def test_a_batch_indexes_like_a_tensor():
    y = series("sphere", 2, 3)
    result = tvf.fit(y, "sphere", tensor([0.01, 0.1, 1]))
    assert len(result) == 2 and [len(row) for row in result] == [3, 3]
    assert result.lam.shape == result.n_iter.shape == result[:, :].n_jumps.shape == (2, 3)
    for one in result[1][1], result[-1, 1], result[..., 1][1]:
        assert_same_fit(one, tvf.fit(y[1, 1], "sphere", 0.1))
    with pytest.raises(IndexError):
        result[2]
    with pytest.raises(TypeError, match="one series"):
        result[0, 0][0]
    for attribute in "jumps", "jump_times", "jump_sizes":
        with pytest.raises(ValueError, match=r"fit\[i\].*jump_mask"):
            getattr(result, attribute)


def test_no_jump_gives_empty_tensors():
    result = tvf.fit([0, 1], "euclidean", 5)
    assert result.jumps.dtype == torch.long
    assert len(result.jumps) == len(result.jump_times) == len(result.jump_sizes) == 0


def test_repr_is_one_useful_line(step):
    assert repr(step).startswith("Fit(Euclidean(ndim=0), n=5, lam=0.2, jumps=[3], error_bound=")


def test_a_fit_survives_saving(name, space):
    result, file = tvf.fit(series(name), space, 0.1), io.BytesIO()
    torch.save(result, file)
    file.seek(0)
    for other in torch.load(file), pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert_same_fit(other, result, 0)
        assert torch.equal(other.refit(), result.refit())


def test_segments_are_a_table(step):
    assert pd.DataFrame(step.segments()).round(9).to_dict("list") == {
        "first": [0, 3],
        "start": [0, 20],
        "end": [10, 30],
        "size": [2, 2],
        "jump": [0, 0.6],
    }
    assert repr(step.segments()).splitlines()[2].split() == ["1", "3", "20", "30", "2", "0.6"]
    assert step.segments()._repr_html_().count("<tr>") == 3


def test_what_format_1_stored_still_opens():
    """The file is never written again. A new format adds a file, and a migration for this one."""
    stored = torch.load(Path(__file__).parent / "stored" / "format-1.pt", weights_only=False)
    dated, trees = stored["dated"], stored["trees"]
    assert_close(dated.values[:, 0], [0.2, 0.2, 0.8, 0.8])
    assert_close(dated.refit()[:, 0], [0, 0, 1, 1])
    assert str(dated.jump_times[0]) == "2020-01-03 00:00:00+01:00"
    assert trees.jumps.tolist() == [1] and trees.predict(5).leaves == ("A", "B", "C")
    assert stored["path"].hierarchy.tolist() == [0, 0.4, 3, 0]
    assert stored["cv"].errors.shape == (2,) and stored["cv"].lam == 0.01
    assert [repr(space) for space in stored["spaces"]] == [
        "SPD('log_cholesky')",
        "Wasserstein(probs=<2 levels>)",
    ]
    for learn_lam in False, True:
        layer = tvf.nn.TVDenoise("spd", 1, learn_lam=learn_lam)
        layer.load_state_dict(stored["state_dicts"][learn_lam])
        assert_close(layer.lam, 0.25)

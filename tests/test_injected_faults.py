"""When a numerical step breaks, the result must say so."""

import math
from dataclasses import replace

import pytest
import torch
from support import analysed, qubit, saved

import torchgst
from torchgst import noise
from torchgst.analysis.figures import diamond
from torchgst.analysis.sections.figure import Figure
from torchgst.models.register.kraus.objective import KrausExpansion
from torchgst.optim import DenseSystem


def distort(monkeypatch, method, change):
    original = getattr(KrausExpansion, method)
    monkeypatch.setattr(KrausExpansion, method, lambda self, *arguments: change(original(self, *arguments)))


@pytest.mark.parametrize("rank", [1, 4])
def test_a_hessian_of_nans_is_no_convergence(monkeypatch, rank):
    distort(monkeypatch, "dense", lambda system: DenseSystem(system.hessian * math.nan, system.gradient, system.lift))
    distort(monkeypatch, "hessian_product", lambda product: product * math.nan)
    result = torchgst.fit(qubit()[0], rank=rank)
    assert result.status == "not_converged" and math.isfinite(result.deviance)


def test_a_gradient_of_the_wrong_sign_is_no_convergence(monkeypatch):
    distort(monkeypatch, "euclidean_gradients", lambda gradients: [-gradient for gradient in gradients])
    result = torchgst.fit(qubit()[0])
    assert result.status == "not_converged"
    monkeypatch.undo()
    assert "not Markovian" not in torchgst.analyze(result).summary["verdict_text"]


def test_a_diamond_distance_that_ran_out_of_steps_says_so(monkeypatch):
    channels = noise.random_channels(["A", "B"], 4, rank=3).kraus().detach()
    converged = torchgst.diamond_distance(*channels)
    monkeypatch.setattr(diamond, "_MAX_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="lower bound"):
        assert torchgst.diamond_distance(*channels) < converged
    assert "is only a lower bound" in str(analysed(qubit()[0]))


def test_a_nan_is_not_clamped_into_a_probability():
    figure = Figure.estimated(math.nan, 0.1, is_probability=True)
    assert figure.value is None and figure.plain() == "not determined"


def test_an_estimate_with_a_nan_is_not_analysed():
    result = torchgst.fit(qubit()[0])
    broken = result.model.select(result.model.labels)
    with torch.no_grad():
        next(broken.parameters()).view(-1)[0] = math.nan
    with pytest.raises(torchgst.InputError, match="finite"):
        torchgst.analyze(replace(result, model=broken))


def test_an_invalid_target_beside_the_counts_is_not_dropped(tmp_path, cli):
    saved(qubit()[0], tmp_path / "counts.txt")
    (tmp_path / "target.json").write_text('{"gates": {"Gxpi2:0": [[1, 1], [1, 1]]}}')
    _, out, _ = cli("fit", tmp_path, "--out", tmp_path / "run", "--init", "random", "--no-report")
    assert "could not be used" in out and "target.json" in out and "unitary" in out

"""The recipes that train through a solver, at a small size."""

import importlib
import os
from pathlib import Path

import pytest
import torch
from PIL import Image

SMALL = ["--data.agents=6", "--data.train_size=96", "--data.test_size=8", "--data.batch_size=8"]


@pytest.fixture
def recipe(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "recipes")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))  # Lightning stores its seed there
    return lambda name, *args: importlib.import_module(name).main([*args, "--output=out"])


def test_a_learned_solver_improves_resumes_and_serves_every_stage(recipe):
    options, saved = [*SMALL, "--model.rounds=5", "--model.learning_rate=0.15"], "--ckpt_path=out/last.ckpt"
    first = recipe("learn_solver", *options, "--trainer.max_epochs=1")
    A, C, optimum = first.datamodule.test_set.tensors
    untrained = type(first.model)(agents=6, rounds=5)
    errors = [model.error(model(A, C).agents, optimum).mean() for model in (first.model, untrained)]
    assert errors[0] < 0.9 * errors[1]
    assert Path("out/plot.png").stat().st_size

    tested = recipe("learn_solver", "test", *options, saved)
    assert tested.trainer.callback_metrics["test_error"] == pytest.approx(errors[0].item())
    assert "val_error" in recipe("learn_solver", "validate", *options, saved).trainer.callback_metrics
    (estimates,) = recipe("learn_solver", "predict", *options, saved).trainer.predict_loop.predictions
    torch.testing.assert_close(estimates, first.model(A, C).agents)
    assert recipe("learn_solver", *options, saved, "--trainer.max_epochs=2").trainer.global_step == 24


def test_a_price_lowers_the_broadcasts(recipe, capsys):
    options = ["--model.rounds=6", "--model.price=20", "--model.learn=[gamma]", "--trainer.max_epochs=1"]
    run = recipe("learn_triggers", *SMALL, *options)
    A, C, _ = run.datamodule.test_set.tensors
    untrained = type(run.model)(agents=6, rounds=6)
    assert run.model(A, C).broadcasts.sum() < untrained(A, C).broadcasts.sum()
    assert "constant threshold" in capsys.readouterr().out


def test_the_classifier_learns_a_folder_of_images(recipe):
    images, labels = importlib.import_module("digits").load_digits()
    for index in (labels < 3).nonzero()[:90, 0].tolist():
        Path(f"images/{labels[index]}").mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 * images[index]).byte().numpy()).save(f"images/{labels[index]}/{index}.png")
    options = [
        "--data.dataset=ImageFolder",
        "--data.root=images",
        "--data.batch_size=32",
        "--model.features=8",
    ]
    run = recipe("classify_digits", *options, "--trainer.max_epochs=3")
    assert run.trainer.callback_metrics["test_accuracy"] > 0.7
    assert run.model.head.shape == (8, 3)
    assert run.model.head.abs().max() <= 0.3 + 1e-6
    loaded = recipe("classify_digits", "predict", *options, "--ckpt_path=out/last.ckpt")
    inputs, _ = next(iter(run.datamodule.test_dataloader()))
    assert torch.equal(loaded.trainer.predict_loop.predictions[0], run.model(inputs).argmax(-1))

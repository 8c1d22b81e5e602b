"""The command line of the Lightning recipes.

With no subcommand a recipe fits, tests and plots. ``--ckpt_path FILE`` resumes a fit, and gives
``validate``, ``test`` and ``predict`` their weights.
"""

import sys
import warnings
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger

import torchdistopt as tdo


class Recipe(LightningCLI):
    """``report(model, data)`` prints the recipe's figures and returns its plot.

    ``link`` names what the model takes from the data. ``trainer`` holds the trainer's defaults.
    """

    def __init__(self, name, model, data, report, link, args=None, **trainer):
        self.name, self.report, self.link = name, report, link
        given = list(sys.argv[1:] if args is None else args)
        if not given or given[0] not in self.subcommands():
            given.insert(0, "fit")
        defaults = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 1, **trainer}
        with warnings.catch_warnings():
            for remark in ("many workers", "args parameter is intended", "is not empty", "LeafSpec"):
                warnings.filterwarnings("ignore", f".*{remark}")
            super().__init__(
                model,
                data,
                args=given,
                seed_everything_default=0,
                trainer_defaults=defaults,
                save_config_kwargs={"overwrite": True},
            )

    def add_arguments_to_parser(self, parser):
        parser.add_argument("--output", default=f"outputs/{self.name}", help="the folder for all results")
        for name in self.link:
            parser.link_arguments(f"data.{name}", f"model.{name}", apply_on="instantiate")

    @property
    def output(self):
        return Path(self.config[self.subcommand].output)

    def instantiate_trainer(self, **options):
        chosen = self._get(self.config_init, "trainer")
        if chosen.logger is None:
            options["logger"] = CSVLogger(self.output, name="logs")
        if chosen.enable_checkpointing is not False:
            latest = ModelCheckpoint(self.output, filename="last", enable_version_counter=False)
            self.trainer_defaults["callbacks"] = [latest]
        return super().instantiate_trainer(**options)

    def after_fit(self):
        self.trainer.test(self.model, datamodule=self.datamodule)
        with torch.no_grad():
            figure = self.report(self.model.cpu().eval(), self.datamodule)
        tdo.plot.save(figure, self.output / "plot.png")
        print(f"Saved {self.output / 'plot.png'}")

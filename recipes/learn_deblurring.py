"""Train the unrolled restoration on patches of five photographs, and test it on four others.

python recipes/learn_deblurring.py [--steps 800] [--output outputs/deblurring]
"""

import argparse
from pathlib import Path

import lightning
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from torchdistopt import imaging
from torchdistopt.imaging.lightning import psnr

PHOTOS = Path(__file__).parents[1] / "data" / "photos"
TRAINING = ("astronaut.png", "brick.png", "coins.png", "grass.png", "rocket.jpg")
UNSEEN = ("camera.png", "chelsea.png", "coffee.png", "gravel.png")
STRENGTHS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
TO_GREY = v2.Compose([v2.Grayscale(), v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.ToPureTensor()])


class Patches(Dataset):
    def __init__(self, names, count):
        self.photos, self.count = [TO_GREY(Image.open(PHOTOS / name)) for name in names], count
        self.cut = v2.Compose(
            [
                v2.RandomResizedCrop(48, scale=(0.01, 0.1)),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomApply([v2.RandomRotation((90, 90))]),
            ]
        )

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        return self.cut(self.photos[index % len(self.photos)])


@torch.no_grad()
def compare(module, side, draws):
    """The layer beside total variation, which gets the best weight for each picture and kernel."""
    generator, rows = torch.Generator().manual_seed(0), []
    print(f"\n{'PSNR in dB':14}{'blurred':>9}{'best TV':>9}{'learned':>9}")
    for name in UNSEEN:
        photo = v2.CenterCrop(side)(v2.Resize(side)(TO_GREY(Image.open(PHOTOS / name))))
        blurred, kernels, sharp = module.degrade(photo.expand(draws, -1, -1, -1).to(module.device), generator)
        rivals = [
            imaging.deblur(blurred, kernels, noise=module.noise, strength=s, agents=1) for s in STRENGTHS
        ]
        best = torch.stack([psnr(rival.image, sharp) for rival in rivals]).amax(0)
        rows.append(torch.stack([psnr(blurred, sharp), best, psnr(module(blurred, kernels), sharp)]).mean(1))
        print(f"{name:14}" + "".join(f"{value:9.2f}" for value in rows[-1]))
    mean = torch.stack(rows).mean(0)
    print(f"{'mean':14}" + "".join(f"{value:9.2f}" for value in mean))
    print(f"The learned layer gains {mean[2] - mean[1]:+.2f} dB over total variation.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default="outputs/deblurring", help="where to save the weights")
    parser.add_argument("--steps", type=int, default=800, help="batches to train on")
    parser.add_argument("--accelerator", default="auto", help="cpu or cuda")
    parser.add_argument("--quick", action="store_true", help="a few steps and small pictures")
    options = parser.parse_args()
    steps, batch = (3, 2) if options.quick else (options.steps, 8)

    lightning.seed_everything(0, verbose=False)
    module = imaging.DeblurModule()
    trainer = lightning.Trainer(
        accelerator=options.accelerator,
        devices=1,
        max_epochs=1,
        gradient_clip_val=1.0,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(Patches(TRAINING, steps * batch), batch))
    trainer.save_checkpoint(options.output / "deblur.ckpt", weights_only=True)
    print(f"Saved {options.output / 'deblur.ckpt'}")
    compare(module.to(trainer.strategy.root_device), *((48, 1) if options.quick else (264, 3)))


if __name__ == "__main__":
    main()

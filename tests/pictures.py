"""Photographs from ``data/``, blurred by SciPy."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

DATA = Path(__file__).parents[1] / "data"


def photo(name, side=160, mode="L"):
    """A square of a photograph, from 0 to 1, with any channels last."""
    image = Image.open(next((DATA / "photos").glob(f"{name}.*"))).convert(mode)
    short = min(image.size)
    left, top = ((length - short) // 2 for length in image.size)
    return np.asarray(image.resize((side, side), Image.LANCZOS, (left, top, left + short, top + short))) / 255


def gaussian(deviation):
    reach = round(3 * deviation)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def degrade(scene, kernel, noise=0.01):
    """The sharp and the blurred picture, cropped so that light from outside the frame blurs in."""
    kernel = np.atleast_2d(kernel) / np.sum(kernel)
    blurred = ndimage.convolve(scene, kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2)))
    blurred += noise * np.random.default_rng(0).normal(size=blurred.shape)
    return scene[16:-16, 16:-16], blurred[16:-16, 16:-16].astype(np.float32)


def gain(restored, sharp, blurred):
    """In dB."""
    return 10 * np.log10(np.mean((blurred - sharp) ** 2) / np.mean((np.asarray(restored) - sharp) ** 2))

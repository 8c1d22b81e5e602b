"""Deblurring: quality and time beside scikit-image and deepinv, robustness, and cost by size.

python benchmarks/deblurring.py [peers] [robustness] [size] [--quick] [--camera]
"""

import argparse
import warnings

import numpy as np
import torch
from measure import DEVICE, in_fresh_process, peak_megabytes, race, seconds, table
from scipy import ndimage
from skimage import color, data, draw, img_as_float, restoration, transform

import torchdistopt as tdo

STANDARD = ["camera", "astronaut", "chelsea", "coffee"]
OTHERS = "rocket coins brick grass gravel text page moon immunohistochemistry hubble_deep_field retina cell"


def gaussian(down, across):
    return ndimage.gaussian_filter(np.pad([[1.0]], 7), (down, across), mode="constant")


def disc(radius):
    kernel = np.zeros((2 * radius + 1,) * 2)
    kernel[draw.disk((radius, radius), radius + 0.5)] = 1
    return kernel


def shake(seed):
    """A smooth random path within 15 by 15 pixels."""
    heading = np.random.default_rng(seed).normal(0, 0.22, 200).cumsum() + seed
    path = np.stack([np.sin(heading), np.cos(heading)]).cumsum(1)
    path -= path.mean(1, keepdims=True)
    return np.histogram2d(*(7 * path / abs(path).max()), 15, [(-7.5, 7.5)] * 2)[0]


def degrade(name, kernel, noise, margin=16):
    """A sharp and a blurred picture of 256 by 256. Without a margin the blur wraps around."""
    photo = getattr(data, name)()
    grey = color.rgb2gray(photo) if photo.ndim == 3 else img_as_float(photo)
    side = min(grey.shape)
    top, left = ((length - side) // 2 for length in grey.shape)
    scene = transform.resize(grey[top : top + side, left : left + side], (256 + 2 * margin,) * 2)
    blurred = ndimage.convolve(scene, kernel / kernel.sum(), mode="wrap")
    blurred += noise * np.random.default_rng(1).normal(size=scene.shape)
    frame = (slice(margin, margin + 256),) * 2
    return scene[frame], blurred[frame].astype(np.float32)


def psnr(image, sharp):
    return -10 * np.log10(np.mean((torch.as_tensor(image).cpu().numpy() - sharp) ** 2))


def ours(blurred, *kernel, **options):
    return tdo.imaging.deblur(torch.tensor(blurred, device=DEVICE), *kernel, progress=False, **options)


def deepinv_tv(blurred, kernel, weight, steps):
    import deepinv

    physics = deepinv.physics.BlurFFT((1, 256, 256), torch.tensor(kernel).float()[None, None], device=DEVICE)
    parts = {"data_fidelity": deepinv.optim.L2(), "prior": deepinv.optim.TVPrior(n_it_max=20)}
    model = deepinv.optim.PGD(**parts, lambda_reg=weight, stepsize=1.9, max_iter=steps)
    with torch.no_grad():
        return model(torch.tensor(blurred, device=DEVICE)[None, None], physics)[0, 0].clamp(0, 1)


def peers(quick):
    """Each peer has the true kernel, and the best of a few settings for these very pictures."""
    kernel = gaussian(1.5**0.5, 1.5**0.5)[4:-4, 4:-4]
    kernel /= kernel.sum()
    pairs = [degrade(name, kernel, 0.01, margin=0) for name in STANDARD[: 1 if quick else None]]

    def lucy(blurred, steps):  # it pads with zeros, so it is given the wrapped borders
        return restoration.richardson_lucy(np.pad(blurred.clip(1e-6), 32, "wrap"), kernel, steps)[
            32:-32, 32:-32
        ]

    methods = {
        "The blurred picture": (lambda y, _: y, [None]),
        "scikit-image Wiener": (
            lambda y, w: restoration.wiener(y, kernel, w),
            [1e-3, 2e-3, 3e-3, 5e-3, 1e-2],
        ),
        "scikit-image Richardson-Lucy": (lucy, [20, 30, 40, 60]),
        "deepinv TV": (
            lambda y, s: deepinv_tv(y, kernel, *s),
            [(w, 5 if quick else 60) for w in (5e-4, 1e-3, 1.5e-3, 2.5e-3)],
        ),
        "Ours, true kernel": (lambda y, _: ours(y, kernel, noise=0.01, boundary="periodic").image, [None]),
        "Ours, blind": (lambda y, _: ours(y, boundary="periodic").image, [None]),
    }
    for name, (method, settings) in methods.items():
        scores = [np.mean([psnr(method(y, setting), x) for x, y in pairs]) for setting in settings]
        best = settings[np.argmax(scores)]
        (time,) = race(lambda method=method, best=best: method(pairs[0][1], best), repeats=1 if quick else 3)
        yield name, "" if best is None else best, f"{max(scores):.2f}", f"{time:.3f}"


def robustness(quick):
    names = OTHERS.split()[: 1 if quick else None]
    blurs = {
        "None": (lambda _: np.ones((1, 1)), 0.01),
        "Gaussian 1.5": (lambda _: gaussian(1.5, 1.5), 0.01),
        "Gaussian 1.5, more noise": (lambda _: gaussian(1.5, 1.5), 0.03),
        "Gaussian 0.8 by 2": (lambda _: gaussian(0.8, 2), 0.003),
        "Vertical motion, 13": (lambda _: np.ones((13, 1)), 0.005),
        "Disc of radius 3": (lambda _: disc(3), 0.01),
        "Diagonal motion, 9": (lambda _: np.eye(9), 0.01),
        "Shake": (shake, 0.01),
    }
    for title, (kernel, noise) in list(blurs.items())[: 2 if quick else None]:
        gains, misfits = [], 0
        for seed, name in enumerate(names):
            sharp, blurred = degrade(name, kernel(seed), noise)
            with warnings.catch_warnings(action="ignore", category=tdo.imaging.BlurWarning):
                result = ours(blurred)
            gains.append(psnr(result.image, sharp) - psnr(blurred, sharp))
            misfits += int(~result.fits)
        worst = f"{min(gains):+.2f} ({names[np.argmin(gains)]})" if min(gains) else "+0.00"
        yield title, noise, f"{np.mean(gains):+.2f}", worst, f"{misfits} of {len(names)}"


def one_size(width):
    """Blind, in colour, on a mosaic of one blurred photograph."""
    height, rng = width * 3 // 4, np.random.default_rng(0)
    tile = ndimage.gaussian_filter(data.astronaut() / 255, (1.5, 1.5, 0), mode="reflect")
    tile = (255 * (tile + 0.01 * rng.normal(size=tile.shape)).clip(0, 1)).round().astype(np.uint8)
    blurred, results = np.pad(tile, ((0, height), (0, width), (0, 0)), "symmetric")[:height, :width], []
    print(seconds(lambda: results.append(ours(blurred))), peak_megabytes(), int(results[0].rounds))
    assert results[0].restored, "A picture that is left as it is says nothing about the time."


def size(widths):
    for width in widths:
        time, megabytes, rounds = map(float, in_fresh_process(__file__, "--width", width))
        pixels = 0.75 * width**2 / 1e6
        yield f"{pixels:.2f}", f"{time:.1f}", f"{time / pixels:.1f}", f"{megabytes:.0f}", f"{rounds:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["peers", "robustness", "size"])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--camera", action="store_true", help="go up to 12 megapixels")
    parser.add_argument("--width", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.width:
        one_size(options.width)
        return
    if "peers" in options.parts:
        title = f"256×256, periodic 7×7 Gaussian blur, noise 0.01, on {DEVICE}"
        table(title, ("Method", "Setting", "PSNR (dB)", "Seconds"), peers(options.quick))
    if "robustness" in options.parts:
        header = ("Blur", "Noise", "Mean gain (dB)", "Worst gain (dB)", "Reported as not fitting")
        table("Blind, real borders, other pictures", header, robustness(options.quick))
    if "size" in options.parts:
        widths = [320] if options.quick else [1000, 2000, 4000][: 3 if options.camera else 2]
        header = ("Megapixels", "Seconds", "Seconds per megapixel", "Peak MB", "Rounds")
        table("Blind, in colour, by size", header, size(widths))


if __name__ == "__main__":
    main()

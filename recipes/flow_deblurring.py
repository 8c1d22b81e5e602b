"""The flow paper's Table 1 and Figure 5 for our photographs. reproduce_flow.py runs it."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import torch
from PIL import Image, ImageOps
from scipy import ndimage
from skimage.metrics import structural_similarity

import torchdistopt as tdo
from torchdistopt.imaging.printed import deblur_as_printed, total_variation

PHOTOS = Path(__file__).parents[1] / "data" / "photos"
TAPS = {"camera": 7, "astronaut": 7, "chelsea": 9, "coffee": 9}
VECTOR_SIDE = 48  # at 256 the Kronecker matrix would take 17 GB
PAPER = {  # means over its four pictures
    "vector form": (0.0072, 31.86, 0.903, 317.2),
    "centralized": (0.0052, 36.78, 0.913, 30.2),
    "distributed": (0.0048, 38.21, 0.914, 27.7),
}


def degraded(name, side):
    """The sharp picture, its periodic Gaussian blur of variance 1.5 with noise of 1e-4, and the kernel."""
    photo = ImageOps.fit(Image.open(PHOTOS / f"{name}.png").convert("L"), (256, 256), Image.LANCZOS)
    middle = slice(128 - side // 2, 128 + side // 2)
    sharp = np.asarray(photo)[middle, middle] / 255
    taps = np.exp(-((np.arange(TAPS[name]) - TAPS[name] // 2) ** 2) / 3)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    noise = 0.01 * np.random.default_rng(0).normal(size=sharp.shape)
    blurred = ndimage.convolve(sharp, kernel, mode="wrap") + noise
    return sharp, torch.tensor(blurred).float(), torch.tensor(kernel).float()


def vector_form(G, passes, rounds):
    """The same three subproblems on one machine, each with its Kronecker matrix."""
    flow = tdo.PrimalDualFlow(nx.empty_graph(1), step=0.3, tol=None, max_rounds=rounds)

    def solve(left, right, start, prior, region):
        K = torch.kron(left.contiguous(), right.T.contiguous())
        cost = tdo.Objective(
            lambda Z: (K @ Z.flatten() - G.flatten()).square().sum() / 2 + prior(Z), shape=G.shape
        )
        return flow(tdo.Problem(cost, region), start).x

    X, identity = G, torch.eye(len(G))
    H1 = H2 = identity
    for _ in range(passes):
        X = solve(H1, H2, X, lambda X: 1e-3 * total_variation(X), tdo.Box(0, 1))
        H1 = solve(identity, X @ H2, H1, lambda H: 2.5e-4 * H.square().sum(), tdo.Simplex(dim=0))
        H2 = solve(H1 @ X, identity, H2, lambda H: 2.5e-4 * H.square().sum(), tdo.Simplex(dim=0))
    return X


def methods(side, budget):
    def matrix_form(graph, G, kernel=None):
        return deblur_as_printed(G[None, None], tdo.Network(graph), kernel, **budget).image[0, 0]

    vector = {"vector form": lambda G, kernel: vector_form(G, **budget)} if side <= VECTOR_SIDE else {}
    return {
        "blurred": lambda G, kernel: G,
        **vector,
        "centralized": lambda G, kernel: matrix_form(nx.empty_graph(1), G),
        "distributed": lambda G, kernel: matrix_form(nx.cycle_graph(4), G),
        "centralized, true start": lambda G, kernel: matrix_form(nx.empty_graph(1), G, kernel[None]),
        "imaging.deblur": lambda G, kernel: tdo.imaging.deblur(G, boundary="periodic").image,
    }


def row(picture, method, figures):
    print(
        f"{picture:11}{method:25}{figures[0]:9.5f}{figures[1]:8.2f}{figures[2]:7.3f}{figures[3]:9.2f}",
        flush=True,
    )


def table(side, names, budget, output):
    rivals, scores = methods(side, budget), {}
    size = (2.4 * (len(rivals) + 1), 2.6 * len(names))
    figure, axes = plt.subplots(
        len(names), len(rivals) + 1, figsize=size, squeeze=False, layout="constrained"
    )
    print(f"\n{f'{side} x {side}':36}{'MSE':>9}{'PSNR':>8}{'SSIM':>7}{'seconds':>9}")
    for name, panels in zip(names, axes, strict=True):
        sharp, blurred, kernel = degraded(name, side)
        pictures = {"sharp": sharp}
        for method, restore in rivals.items():
            start = time.perf_counter()
            image = restore(blurred, kernel).double().numpy()
            seconds, mse = time.perf_counter() - start, np.mean((image - sharp) ** 2)
            figures = (mse, -10 * np.log10(mse), structural_similarity(image, sharp, data_range=1), seconds)
            scores.setdefault(method, []).append(figures)
            pictures[f"{method}\n{figures[1]:.1f} dB"] = image
            row(name, method, figures)
        for ax, (title, image) in zip(panels, pictures.items(), strict=True):
            ax.imshow(image, cmap="gray", vmin=0, vmax=1)
            ax.set(title=title, xticks=[], yticks=[])
    for method, figures in scores.items():
        row("mean", method, np.mean(figures, axis=0))
    tdo.plot.save(figure, output / f"deblurring-{side}.png")


def deblurring(output, quick):
    budget = {"passes": 1, "rounds": 2} if quick else {"passes": 2, "rounds": 50}
    for side in [24] if quick else [256, VECTOR_SIDE]:
        table(side, list(TAPS)[: 1 if quick else None], budget, output)
    print("\nThe paper's means, on other pictures of 256 x 256")
    for method, figures in PAPER.items():
        row("paper", method, figures)

"""Ten agents on a ring, each holding the images of one digit, find one box-constrained classifier.

python recipes/demo.py [--output outputs/demo.png]
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import scipy.optimize
import torch
from digits import one_digit_each

import torchdistopt as tdo

RIDGE, LOW, HIGH = 10.0, 0.0, 0.1


def pooled_optimum(A, C):
    """The answer of one machine that holds all the data, by SciPy."""
    rows = np.vstack([torch.cat(A), RIDGE**0.5 * np.eye(64)])
    targets = np.vstack([torch.cat(C), np.zeros((64, 10))])
    columns = [scipy.optimize.lsq_linear(rows, t, (LOW, HIGH), method="bvls", tol=1e-14).x for t in targets.T]
    return np.stack(columns, axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", default="outputs/demo.png", help="where to save the plot")
    parser.add_argument("--max-rounds", type=int, default=3000, help="each method's budget")
    options = parser.parse_args()

    A, C = one_digit_each()
    problem = tdo.Problem(tdo.LeastSquares(A, C) + tdo.Ridge(RIDGE), constraints=[tdo.Box(LOW, HIGH)])
    ring, optimum = nx.cycle_graph(10), pooled_optimum(A, C)
    common = {"max_rounds": options.max_rounds, "history": 5}
    with warnings.catch_warnings(action="ignore", category=tdo.ConvergenceWarning):  # the table shows it
        results = {
            "solve": tdo.solve(problem, ring, **common),
            "ADMM, diagonal": tdo.ADMM(ring, metric="diagonal", **common)(problem),
            "ADMM, textbook": tdo.ADMM(ring, metric="identity", relaxation=1, **common)(problem),
        }

    print(f"{'method':18}{'error':>9}{'rounds':>8}{'bytes':>14}{'seconds':>9}  status")
    for name, result in results.items():
        error, seconds = result.history.error(optimum)[-1], result.history.seconds[-1]
        status = str(result.status).partition(":")[0]
        print(f"{name:18}{error:9.1e}{result.rounds:8d}{result.bytes:14,d}{seconds:9.2f}  {status}")
    correct = (torch.cat(A) @ results["solve"].x).argmax(1) == torch.cat(C).argmax(1)
    print(f"\nThe classifier labels {correct.double().mean():.1%} of the 1,797 images correctly.")

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ax, against in zip(axes, ("rounds", "bytes"), strict=True):
        tdo.plot.convergence(results, optimum, against=against, ax=ax)
    tdo.plot.save(figure, options.output)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()

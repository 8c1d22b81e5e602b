"""The sums over agents that tell each of them the whole equation, in as few numbers as it allows.

Where A is split by rows, the equation is multiplied from the left by Qᵀ, whose columns span those
of A. Where B is split by columns, it is multiplied from the right by P likewise. That leaves the
least-squares solutions as they are, and QᵀA, BP and QᵀCP are sums of the agents' own products.
Any other matrix is the sum of its blocks, each among zeros.

The first pass takes Q = A and P = Bᵀ, which squares the condition number. The second takes Q = AT
with nearly orthonormal columns, which does not. T comes from a random sketch of A's rows.
"""

import torch
from torch import Tensor

from ..._tensors import finite, identity_like, probes
from ...problem.local_equation import Blocks, LocalEquation
from .heard import Heard

Parts = dict[str, Tensor]


class Products:
    """One pass: the first, or the second if the first's ``sketches`` are given.

    ``B`` is treated as its transpose, so both factors have the side that they share with ``C`` as rows.
    """

    def __init__(self, equation: LocalEquation, sketches: Parts | None, noise: float) -> None:
        self.equation, self.agents = equation, len(equation.layout.nodes)
        # An agent's block of C lines up with its block of the near factor, and spans the far one.
        self.near, self.far = ("A", "B") if equation.blocks["C"].by_rows else ("B", "A")
        self.bases = {name: equation.blocks[name].own for name in shrunk(equation)}
        """Each agent's rows of Q and of P."""
        self.unseen: Parts = {}
        """The projection on the directions that the second pass leaves out."""
        if sketches is not None:
            for name, own in self.bases.items():
                whitening, self.unseen[name] = _whitening(sketches[f"sketch {name}"], noise)
                self.bases[name] = own @ whitening

    def own_terms(self) -> Parts:
        """What each agent starts from, so that the agents' mean is the sum."""
        terms = {}
        for name, blocks in self.equation.blocks.items():
            if name == "C":
                basis = self.bases.get(self.near)
                terms[name] = blocks.embed(blocks.own) if basis is None else basis.mT @ blocks.own
            elif (basis := self.bases.get(name)) is None:
                whole = blocks.embed(blocks.own)
                terms[name] = whole if blocks.by_rows == (name == "A") else whole.mT
            else:
                terms[name] = basis.mT @ blocks.own
                terms |= (
                    {f"gram {name}": basis.mT @ basis} if self.unseen else {f"sketch {name}": _sketch(blocks)}
                )
        terms = {name: self.agents * term for name, term in terms.items()}
        return terms | self.last_product(terms["C"])

    def last_product(self, C: Tensor) -> Parts:
        """The term that needs what an agent knows of another sum. It is linear in that."""
        if self.far not in self.bases:
            return {}
        own = self.equation.blocks[self.far].select(C.mT)
        return {"product": self.agents * own.mT @ self.bases[self.far]}

    def heard(self, sums: Parts) -> Heard:
        """An equation with the same solutions. After the second pass it has the same cost too."""
        C = sums.get("product", sums["C"])
        A, B, C = sums["A"], sums.get("B", sums["A"]), C if self.near == "A" else C.mT
        for name, unseen in self.unseen.items():
            root = torch.linalg.cholesky_ex(sums[f"gram {name}"] + unseen).L
            inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
            A, B, C = (inverse @ A, B, inverse @ C) if name == "A" else (A, inverse @ B, C @ inverse.mT)
        return Heard(self.equation.form, A, B.mT, C)


def shrunk(equation: LocalEquation) -> list[str]:
    """The factors that travel as products."""
    if equation.form != "AXB":
        return []
    return [name for name in "AB" if equation.blocks[name].by_rows == (name == "A")]


def _sketch(blocks: Blocks) -> Tensor:
    """Random combinations of the rows: twice as many as the rank can be keep lengths within a factor of 6."""
    size = 2 * min(blocks.shape) + 4
    weights = probes(size, blocks.own.new_empty(blocks.total))[blocks.positions[..., 0]] / size**0.5
    return weights.mT @ blocks.own.detach()


def _whitening(sketch: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """``(SᵀS)^(-1/2)`` for a sketch ``S``, and the projection on its null space.

    The solution does not depend on either, so they carry no derivative.
    """
    _, values, Vh = torch.linalg.svd(finite(sketch.detach()), full_matrices=False)
    kept = (values > noise * values[..., :1]).unsqueeze(-1)
    whitening = Vh.mT @ torch.where(kept, Vh / values.unsqueeze(-1), 0.0)
    return whitening, identity_like(whitening) - Vh.mT @ (Vh * kept)

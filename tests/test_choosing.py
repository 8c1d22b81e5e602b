"""The table of which method takes what is the one that the code gives."""

from pathlib import Path

import torchdistopt as tdo
from torchdistopt.solvers.traits import NETWORK_TRAITS, PROBLEM_TRAITS

PAGE = Path(__file__).parents[1] / "docs" / "choosing.md"


def row(name, method):
    def listed(traits):
        return ", ".join(trait for trait in traits if trait in method.handles - method.needs) or "-"

    only = ", ".join(sorted(method.needs))
    problems = f"only {only}; with {listed(PROBLEM_TRAITS)}" if only else listed(PROBLEM_TRAITS)
    rank = vars(method).get("_rank") or "-"
    return f"| `{name}` | {problems.removesuffix('; with -')} | {listed(NETWORK_TRAITS)} | {rank} |"


def test_the_table_is_what_the_solvers_declare():
    methods = sorted(
        tdo.Solver._library.items(), key=lambda item: (vars(item[1]).get("_rank") or 1e9, item[0])
    )
    header = ["| Method | Problems | Networks | Rank |", "|---|---|---|---|"]
    table = "\n".join(header + [row(*item) for item in methods])
    assert f"\n{table}\n\n" in PAGE.read_text(encoding="utf-8"), f"{PAGE.name} should hold:\n\n{table}\n"


def test_every_trait_is_known_and_explained():
    traits, page = {**PROBLEM_TRAITS, **NETWORK_TRAITS}, PAGE.read_text(encoding="utf-8")
    assert all(method.handles <= traits.keys() for method in tdo.Solver._library.values())
    assert all(f"| {trait} |" in page.partition("## What the words mean")[2] for trait in traits)

"""The code in the README and the docs runs."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchdistopt as tdo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    namespace = {"__name__": "__main__"}
    for index, code in enumerate(blocks(page)):
        exec(compile(code, f"{page.name}, block {index}", "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: torchdistopt\S*\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), flags=re.M)
    assert set(tdo.__all__) - set(listed) == set()

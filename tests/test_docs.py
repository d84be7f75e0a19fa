"""The README's examples and the links of all pages. The manual's examples run as doctests."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]


def test_the_readme_prints_what_it_shows(capsys):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    code, shown = ("".join(text for kind, text in blocks if kind == wanted) for wanted in ("python", "text"))
    exec(code, {})
    plt.close("all")
    assert shown
    assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_between_pages(page):
    for name, anchor in re.findall(r"\]\(([\w/-]+\.(?:md|png))#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = (page.parent / name).read_bytes()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n".encode() in target.lower()

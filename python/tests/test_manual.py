"""The manual's code runs as it is shown, and its links lead somewhere."""

import re

import matplotlib
import pytest
import torch
from manual import PAGES, blocks


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("page", "inputs", "targets"),
    [
        ("README.md", "x", "y"),
        ("docs/python.md", "inputs", "targets"),
        ("docs/adamw.md", "inputs", "targets"),
    ],
)
def test_every_block_leaves_a_trained_model(page, inputs, targets):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
        error = torch.nn.functional.mse_loss(names["model"](names[inputs]), names[targets])
        assert error < 0.05 * names[targets].var(), block


@pytest.mark.filterwarnings("error")
def test_every_fit_converges_and_the_first_prints_its_report(capsys):
    matplotlib.use("Agg")
    names = {}
    for block in blocks("docs/fitting.md", "python"):
        exec(block, names)
        assert torch.as_tensor(names.pop("fit").converged).all(), block
    # The first line's figures are rounding.
    report = blocks("docs/fitting.md", "text")[0].split("\n", 1)[1]
    assert report in capsys.readouterr().out


def test_the_manual_stays_short():
    pages = [page for page in PAGES if page.name not in ("CHANGELOG.md", "CONTRIBUTING.md")]
    assert sum(len(page.read_text().split()) for page in pages) <= 24_500


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"

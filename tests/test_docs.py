"""Runs the Python examples of the README and of each docs page, in order, and follows their links."""

import inspect
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

import torchgp as tg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name == "docs" and page.name != "benchmarks.md"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def marked(page):
    slow = page.name == "auto.md" or page.name.startswith("example-")
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.filterwarnings("error::torchgp.TorchGPWarning")
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch, request):
    if page.name.startswith("example-"):
        monkeypatch.setenv("TORCHGP_DATA", str(request.getfixturevalue("data_folder").resolve()))
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_every_example_is_of_a_kind_that_runs(page):
    """test_docs_commands.py runs the configs and the `torchgp` commands, and runtime/test_ranks.py `torchrun`."""
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        assert language in ("python", "yaml", "sh", "text")
        if language == "sh":
            assert {line.split()[0] for line in text.splitlines()} <= {"torchgp", "torchrun"}


def test_the_first_page_leads_to_every_other():
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"({page.name})" not in index] == ["index.md"]


def test_every_public_module_is_in_the_reference():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    modules = [f"torchgp.{name}" for name in tg.__all__ if inspect.ismodule(getattr(tg, name))]
    assert sorted(re.findall("<!-- reference: (.*) -->", text)) == sorted(["torchgp", "torchgp.botorch", *modules])


def test_the_tables_of_benchmarks_are_those_of_the_results_files():
    text = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert "<!-- results:" in text
    assert runpy.run_path(str(ROOT / "scripts/results.py"))["rendered"](text) == text


def test_every_figure_in_the_readmes_results_stands_in_the_benchmarks():
    def figures(text):
        return set(re.findall(r"\d+(?:[.,]\d+)*", text))

    results = (ROOT / "README.md").read_text(encoding="utf-8").split("## Results")[1].split("\n## ")[0]
    assert len(figures(results)) > 10
    assert figures(results) <= figures((ROOT / "docs/benchmarks.md").read_text(encoding="utf-8"))

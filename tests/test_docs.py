"""Run the manual's examples and the notebooks."""

import doctest
import inspect
import os
import re
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import gnep_jax as gnep

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.parent == ROOT else [pytest.mark.slow])
        for page in PAGES
        if EXAMPLE.search(page.read_text("utf-8"))
    ],
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or doctest.OutputChecker().check_output(
            shown, printed, doctest.ELLIPSIS
        ), printed
    if os.environ.get("GNEP_JAX_SAVE_PICTURES"):
        for picture in tmp_path.glob("*.png"):
            if f"{picture.name})" in page.read_text("utf-8"):
                shutil.copy(picture, ROOT / "docs")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_citations_name_this_version():
    assert f"version: {gnep.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"Version {gnep.__version__}}}" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert path.stat().st_size < 400_000
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()


def test_the_reference_describes_every_public_attribute():
    """It shows what has a docstring, or is named in that of its class."""
    missing = [
        f"{name}.{attribute}"
        for name in gnep.__all__
        if inspect.isclass(cls := getattr(gnep, name))
        for attribute, value in vars(cls).items()
        if isinstance(value, property)
        and not attribute.startswith("_")
        and not (value.__doc__ or re.search(rf"`{attribute}`|\n +{attribute}:", cls.__doc__))
    ]
    assert not missing

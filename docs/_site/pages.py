"""MkDocs hooks that add the pages whose sources lie outside docs/, and typeset formulas."""

import inspect
import json
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import gnep_jax as gnep

ROOT = Path(__file__).parents[2]

# Each page of the reference, with its title and the parts of the package whose names it lists.
REFERENCE = {
    "games": ("Games and domains", ["_model", "_builders"]),
    "solving": ("Solving and results", ["_solve", "_solvers", "_linear", "_results"]),
    "batches": ("Batches and searches", ["_batch", "_equilibria"]),
    "checks": ("Checks and design", ["_verify", "_diagnose", "_derivatives"]),
    "plot": ("gnep.plot", ["plot"]),
    "problems": ("gnep.problems", ["problems"]),
}

# The page for each source outside docs/.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    **{f"notebooks/{p.name}": f"notebooks/{p.stem}.md" for p in ROOT.glob("notebooks/*.ipynb")},
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = reference_pages() | {"LICENSE.txt": (ROOT / "LICENSE").read_text("utf-8")}
    for source, page in OUTSIDE.items():
        text = (ROOT / source).read_text("utf-8")
        pages[page] = notebook_page(text) if source.endswith(".ipynb") else text
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    here = page.file.src_uri
    source = next((s for s, p in OUTSIDE.items() if p == here), f"docs/{here}")
    # Only the site has the reference, so in the repository such a link leads to the interface page.
    markdown = re.sub(r'\(interface\.md "gnep\.([\w.]+)"\)', r"[gnep_jax.\1]", markdown)
    markdown = re.sub(
        r"(?<=\]\()[\w./-]+(?=(#[\w-]+)?\))", lambda m: link(m[0], source, here), markdown
    )
    markdown = re.sub(
        r"```math\n(.*?)```",
        lambda m: f"<div>{convert(m[1], display='block')}</div>",
        markdown,
        flags=re.DOTALL,
    )
    if here == "interface.md":
        markdown = re.sub(r"^\| `[^|]*", lambda m: to_reference(m[0]), markdown, flags=re.MULTILINE)
    return markdown.replace("<details>", "<details markdown>")


def link(target: str, source: str, page: str) -> str:
    """A link between the repository's files, as a link between the site's."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(source), target))
    path = (OUTSIDE | {"LICENSE": "LICENSE.txt"}).get(path, path.removeprefix("docs/"))
    return posixpath.relpath(path, posixpath.dirname(page) or ".")


def public_names() -> dict[str, Any]:
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (gnep, gnep.plot, gnep.problems)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


def to_reference(text: str) -> str:
    """Link each public name in the text to its entry."""
    names = public_names()
    return re.sub(
        r"`(\w+)`",
        lambda m: f"[{m[0]}][gnep_jax.{m[1]}]" if f"gnep_jax.{m[1]}" in names else m[0],
        text,
    )


def reference_pages() -> dict[str, str]:
    """Every public name: functions first, then in the order of the interface page."""
    page_of = {part: page for page, (_, parts) in REFERENCE.items() for part in parts}
    listed = (ROOT / "docs" / "interface.md").read_text("utf-8")
    preface = (
        "The examples use `gnep`, `jax`, `jnp` and `np`, with float64 turned on. Types such as "
        "`Point` are explained under [names in signatures](../interface.md#names-in-signatures)."
    )
    pages = {page: f"# {title}\n\n{preface}\n" for page, (title, _) in REFERENCE.items()}
    for name, value in sorted(
        public_names().items(),
        key=lambda item: (inspect.isclass(item[1]), listed.find(f"`{item[1].__name__}`")),
    ):
        part = value.__module__.split(".")[1]
        page = page_of[part]
        pages[page] += f"\n::: {name}\n"
        # These classes are returned, and never constructed.
        if part == "_results" or page not in ("games", "solving"):
            pages[page] += "    options: {merge_init_into_class: false}\n"
    return {f"reference/{page}.md": text for page, text in pages.items()}


def notebook_page(text: str) -> str:
    """A notebook's cells and saved outputs, as Markdown."""
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # the clock of a long wait
                continue
            saved = output.get("data") or {"text/plain": output["text"]}
            data = {kind: "".join(value) for kind, value in saved.items()}
            if "image/png" in data:
                picture = "".join(data["image/png"].split())
                parts.append(f'<p><img alt="A plot" src="data:image/png;base64,{picture}"></p>')
            elif "text/html" in data:
                parts.append(f'<div class="output">{data["text/html"]}</div>')
            else:
                parts.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return "\n\n".join(parts)

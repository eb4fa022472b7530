"""MkDocs hooks: the README as the home page, the API reference, linked files and the navigation.

Nothing here lists pages or names, so a new page or public name appears by itself.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")
FORMULA = re.compile(r"^```math\n(.*?)^```", re.DOTALL | re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sources = {file.src_uri: f"docs/{file.src_uri}" for file in files.documentation_pages()}
    waiting, pages = ["README.md", *sources.values()], {}
    while waiting:
        source = waiting.pop()
        if place(source) not in pages:
            pages[place(source)], linked = with_site_links(source)
            waiting += linked
    reference = dict(reference_pages())
    for uri, text in (pages | reference).items():
        if written := files.get_file_from_path(uri):
            files.remove(written)
        files.append(File.generated(config, uri, content=text))

    # The manual is in the order of the README's table. A page that this lacks comes last.
    table = LINK.findall(pages["index.md"].rpartition("## Manual")[2])
    config.nav = [
        {"Home": "index.md"},
        {"Manual": [uri for uri in dict.fromkeys([*table, *sources]) if uri in sources]},
        {"API reference": list(reference)},
        {
            "Examples and project files": sorted(
                uri for uri in pages if uri.startswith("repository/")
            )
        },
    ]
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """GitHub renders `math` blocks itself. As MathML they need no script on the site either."""
    return FORMULA.sub(lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown)


def place(source: str) -> str:
    """Where a file of the repository is on the site."""
    if source.startswith("docs/") and not source.startswith("docs/scripts/"):
        return source.removeprefix("docs/")
    return "index.md" if source == "README.md" else f"repository/{source.removesuffix('.md')}.md"


def with_site_links(source: str) -> tuple[str, list[str]]:
    """A file as a page, and the files outside the manual that it links to."""
    text, linked = (ROOT / source).read_text("utf-8"), []
    if source.endswith(".ipynb"):
        text = "\n\n".join(notebook_parts(json.loads(text)))
    elif not source.endswith(".md"):
        language = "python" if source.endswith(".py") else "text"
        return f"# {source}\n\n````{language}\n{text}````\n", []

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if not (ROOT / target).is_file():
            return link[0]  # MkDocs reports it.
        if place(target).startswith("repository/"):
            linked.append(target)
        return posixpath.relpath(place(target), posixpath.dirname(place(source)) or ".")

    return LINK.sub(on_site, text), linked


def notebook_parts(notebook: dict) -> Iterator[str]:
    for cell in notebook["cells"]:
        text = "".join(cell["source"])
        yield text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```"
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                yield f"![A plot](data:image/png;base64,{''.join(data['image/png']).strip()})"
            elif printed := "".join(output.get("text") or data.get("text/plain", "")):
                yield f"```text\n{printed.rstrip()}\n```"


def reference_pages() -> Iterator[tuple[str, str]]:
    package = griffe.load("jaxrl_mpc", search_paths=[ROOT], resolve_aliases=True)
    stub = (ROOT / "jaxrl_mpc" / "__init__.pyi").read_text("utf-8")
    exported = [package[name] for name in re.findall(r" as (\w+)$", stub, re.MULTILINE)]
    groups = {"jaxrl_mpc": [entry for entry in exported if not entry.is_module]}
    for module in package.modules.values():
        if module.exports and not module.is_init_module:
            groups[module.path] = [module[str(name)] for name in module.exports]
    public = [entry.final_target if entry.is_alias else entry for entry in chain(*groups.values())]
    groups["Results and base classes"] = reached_from(public, package)
    for title, entries in groups.items():
        lines = [f"::: {entry.path}" for entry in sorted(entries, key=lambda e: e.name.lower())]
        name = title.split()[0].lower()
        yield f"reference/{name}.md", "\n\n".join([f"# {title}", *lines])


def reached_from(public: list[griffe.Object], package: griffe.Module) -> list[griffe.Object]:
    """Base classes, and the classes with `Attributes:` that public signatures lead to."""
    found, known = list(public), {entry.path for entry in public}
    for entry in found:
        bases = getattr(entry, "resolved_bases", [])
        for other in [*bases, *annotated_classes(entry, package)]:
            text = other.docstring.value if other.docstring else ""
            if other.path not in known and (other in bases or "Attributes:" in text):
                known.add(other.path)
                found.append(other)
    return [entry for entry in found[len(public) :] if not entry.is_private]


def annotated_classes(entry: griffe.Object, package: griffe.Module) -> Iterator[griffe.Object]:
    members = [member for name, member in entry.members.items() if not name.startswith("_")]
    for member in (entry, *members):
        annotations = [getattr(member, "annotation", None)]
        annotations += [parameter.annotation for parameter in getattr(member, "parameters", ())]
        for annotation in annotations:
            for name in (
                annotation.iterate(flat=True) if isinstance(annotation, griffe.Expr) else ()
            ):
                path = getattr(name, "canonical_path", "")
                if path.startswith("jaxrl_mpc."):
                    other = package[path.removeprefix("jaxrl_mpc.")]
                    if other.is_class:
                        yield other.final_target if other.is_alias else other

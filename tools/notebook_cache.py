"""Executed notebooks in jupyter-cache, each kept for as long as nothing that it reads has changed.

jupyter-cache matches a notebook by its own cells alone, so each record also holds a digest of the rest.
"""

import hashlib
import re
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

import nbformat
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn
from myst_nb.core.read import read_myst_markdown_notebook
from nbformat import NotebookNode


def read(path: Path) -> NotebookNode:
    """A notebook, or a Markdown page with code cells, as Sphinx reads it."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return read_myst_markdown_notebook(text, path=path)
    return nbformat.reads(text, as_version=4)


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _digest(texts: Iterable[str], files: Iterable[Path]) -> str:
    contents = [(file.name, file.read_bytes()) for file in sorted(files)]
    return hashlib.sha256(repr((list(texts), contents)).encode()).hexdigest()[:16]


def _files(folder: Path) -> list[Path]:
    """What code can read in a folder: neither its notes nor what Python and Numba compiled from it."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path for path in files if path.name != "README.md" and "__pycache__" not in path.parts]


class NotebookCache:
    """The executed notebooks of the repository at `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.folder = root / "_build" / ".jupyter_cache"
        self._cache = get_cache(self.folder)
        installed = sorted({f"{package.name} {package.version}" for package in metadata.distributions()})
        #: A digest of the package's source, and of all that it runs on.
        self.software = _digest([sys.version, *installed], _files(root / "clusterssd"))

    def _helpers(self, code: str) -> set[Path]:
        """The modules of `notebooks/` that the code imports, itself or through one another."""
        found: set[Path] = set()
        unread = [code]
        while unread:
            for name in re.findall(r"^\s*(?:import|from) (\w+)", unread.pop(), re.MULTILINE):
                module = self.root / "notebooks" / f"{name}.py"
                if module.exists() and module not in found:
                    found.add(module)
                    unread.append(module.read_text(encoding="utf-8"))
        return found

    def key(self, notebook: NotebookNode) -> str:
        """A digest of all that decides the notebook's outputs."""
        sources = [cell.source for cell in code_cells(notebook)]
        code = "\n".join(sources)
        helpers = self._helpers(code)
        data = _files(self.root / "data") if helpers or "data/" in code else []
        return _digest([self.software, *sources], [*helpers, *data])

    def keep(self, path: Path, notebook: NotebookNode, key: str) -> None:
        bundle = CacheBundleIn(notebook, str(path), data={"key": key})
        self._cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)

    def outputs(self, path: Path) -> NotebookNode:
        """The notebook as the last build executed it."""
        return self._cache.merge_match_into_notebook(read(path))[1]

    def restore(self, path: Path) -> bool:
        """Leave the notebook's outputs where Sphinx will find them, if they still hold."""
        notebook = read(path)
        key = self.key(notebook)
        for record in self._cache.list_cache_records():
            if record.data.get("key") == key:
                # Sphinx's match also covers captions and tags, which may have been edited.
                executed = self._cache.get_cache_bundle(record.pk).nb
                for cell, old in zip(code_cells(notebook), executed.cells, strict=True):
                    cell.update(outputs=old.outputs, execution_count=old.execution_count)
                notebook.metadata.update(executed.metadata)
                self.keep(path, notebook, key)
                return True
        return False

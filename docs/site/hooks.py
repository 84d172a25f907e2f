"""What the site needs beyond the pages, which are also read as plain files in the repository."""

import dataclasses
import importlib
import inspect
import json
import re
import textwrap
from pathlib import Path

import griffe

import jaxde

DOCS = Path(__file__).resolve().parents[1]
MADE_BY_JAXDE = {"Front", "History", "Members", "Result", "State", "Trial", "Trials"}
WORKER_FROM_TEXT = """
if (location.protocol === "file:") {{
  const script = URL.createObjectURL(new Blob([{script}], {{ type: "text/javascript" }}));
  window.Worker = class extends Worker {{ constructor() {{ super(script); }} }};
}}
"""


def on_post_build(config):
    """Make the search work without a server, where a browser loads neither JSON nor a worker.

    The theme's `offline` plugin does the same with a script from another host.
    """
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    loader = WORKER_FROM_TEXT.format(script=json.dumps(worker.read_text("utf-8")))
    (site / "search/worker.js").write_text(loader, "utf-8")


def on_page_markdown(markdown, page, **_):
    folder = Path(page.file.abs_src_path).parent

    def unlink_if_outside(link):
        target = (folder / link[2]).resolve()
        return link[1] if target.exists() and not target.is_relative_to(DOCS) else link[0]

    # The site holds only docs/, so a link to a script or a notebook becomes its text.
    markdown = re.sub(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)", unlink_if_outside, markdown)
    return re.sub(r"^::: (\S+)$", lambda line: entries(line[1]), markdown, flags=re.MULTILINE)


def entries(path):
    """Document a public name, or with `module.*`, every class and function in `__all__`."""
    module_name, _, wanted = path.rpartition(".")
    module = importlib.import_module(module_name)
    blocks = []
    for name in module.__all__ if wanted == "*" else [wanted]:
        value = getattr(module, name)
        if inspect.isclass(value) or inspect.isfunction(value):
            # mkdocstrings cannot tell a function from a module of the same name, as `minimize` is.
            source = f"{value.__module__}.{value.__qualname__}"
            heading = f"{module_name}.{name}".removeprefix("jaxde.")
            options = {"heading": heading, "toc_label": name}
            if inspect.isclass(value) and is_built_in_part(value):
                options["members"] = False
            blocks.append(f"::: {source}\n    options: {json.dumps(options)}")
    return "\n\n".join(blocks)


def is_built_in_part(cls):
    """The methods of such a class are documented once, on its base class."""
    bases = (
        jaxde.Optimizer,
        jaxde.initializers.Initializer,
        jaxde.jumps.Jump,
        jaxde.rankings.Ranking,
    )
    return issubclass(cls, bases) and cls not in (*bases, jaxde.Method, jaxde.Algorithm)


def constructor(cls):
    """Write the call that makes an instance, with its defaults."""
    signature = inspect.signature(cls)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    call = f"{cls.__name__}{inspect.Signature(plain)}"
    return textwrap.fill(call, 80, subsequent_indent="    ", break_on_hyphens=False)


class Docstrings(griffe.Extension):
    """Prepare the docstrings for Markdown."""

    def on_instance(self, *, obj, **_):
        # Markdown would read the prompts of a doctest as quotations.
        if obj.docstring is not None:
            obj.docstring.value = re.sub(
                r"^( *)>>> .*(?:\n.+)*",
                lambda test: f"{test[1]}```pycon\n{test[0]}\n{test[1]}```",
                obj.docstring.value,
                flags=re.MULTILINE,
            )

    def on_class_members(self, *, cls, **_):
        # Most classes become dataclasses only at run time, where mkdocstrings does not look.
        if cls.docstring is None or "__init__" in cls.members or cls.name in MADE_BY_JAXDE:
            return
        value = getattr(importlib.import_module(cls.module.path), cls.name, None)
        if dataclasses.is_dataclass(value) and "__init__" in vars(value) and not cls.decorators:
            cls.docstring.value = f"```python\n{constructor(value)}\n```\n\n{cls.docstring.value}"

"""Build the Python reference from the docstrings: `python scripts/reference.py [FOLDER]`."""

import ast
import sys
import warnings
from importlib import import_module
from pathlib import Path
from textwrap import dedent

import pdoc

MODULES = (
    "testbed.phy",
    "testbed.phy.theory.model",
    "testbed.recordings",
    "testbed.analysis",
    "testbed.client",
    "testbed.client.campaigns",
    "testbed.campaigns",
    "testbed.radios",
    "testbed.files",
    "testbed.errors",
    "testbed.protocol.results",
    "testbed.protocol.api",
    "testbed.protocol.api_request",
    "testbed.protocol.campaign_plan",
)


class Written(str):
    """A type that a signature shows with no quotes around it."""

    __repr__ = str.__str__


def written_types(doc: pdoc.doc.Doc) -> dict[str, Written]:
    """The types of a class's fields or of a function's arguments, as its source spells them."""
    types = {}
    for top in ast.parse(dedent(doc.source)).body:
        if isinstance(top, ast.FunctionDef):
            arguments = (node for node in ast.walk(top.args) if isinstance(node, ast.arg))
            types |= {node.arg: node.annotation for node in arguments} | {"return": top.returns}
        elif isinstance(top, ast.ClassDef):
            fields = (node for node in top.body if isinstance(node, ast.AnnAssign))
            types |= {ast.unparse(node.target): node.annotation for node in fields}
    return {name: Written(ast.unparse(node).strip("'")) for name, node in types.items() if node}


def tidy(doc: pdoc.doc.Doc, fields: dict[str, Written]) -> None:
    """Show `ArrayLike` or `Hertz` as written. Expanded, each would fill several lines."""
    if isinstance(doc, pdoc.doc.Variable):
        if doc.name in fields:
            doc.annotation_str = f": {fields[doc.name]}"
        if doc.default_value_str == "PydanticUndefined":
            doc.default_value_str = ""
    elif isinstance(doc, pdoc.doc.Function):
        types, signature = fields | written_types(doc), doc.signature
        doc.signature = signature.replace(
            parameters=[
                parameter.replace(annotation=types.get(name, parameter.annotation))
                for name, parameter in signature.parameters.items()
            ],
            return_annotation=types.get("return", signature.return_annotation),
        )
    elif isinstance(doc, pdoc.doc.Class):
        for member in doc.own_members:
            tidy(member, written_types(doc))
    elif isinstance(doc, pdoc.doc.Module):
        for member in [*doc.own_members, *doc.submodules]:
            tidy(member, {})


def build(folder: Path) -> None:
    # Some packages load their names on first use, and pdoc sees only those that are loaded.
    for module in map(import_module, MODULES):
        for name in getattr(module, "__all__", ()):
            setattr(module, name, getattr(module, name))
    # An alias such as AnyReceiver names its types in quotes. pdoc then shows it as it is written.
    warnings.filterwarnings("ignore", "Error parsing type annotation")
    for name in MODULES:
        tidy(pdoc.doc.Module.from_name(name), {})
    pdoc.render.configure(show_source=False)
    pdoc.pdoc(*MODULES, r"!.*\._", output_directory=folder)
    print(f"Open {folder / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1] if sys.argv[1:] else "build/reference"))

"""What a release offers to programs: modules, names, arguments, flags, routes and fields.

At a release, `python -m tests.released.surface > tests/released/COMMIT/surface.json` records it.
"""

import dataclasses
import inspect
import json
import pkgutil
import tempfile
from importlib import import_module
from pathlib import Path

import typer

import testbed
from testbed.cli import app
from testbed.service.config import Config
from testbed.service.http.app import create_app

_PRIVATE = ("kernels", "migrations")


def public_modules():
    root = Path(testbed.__file__).parent
    names = (module.name for module in pkgutil.walk_packages([str(root)], "testbed."))
    return [n for n in names if "._" not in n and not any(part in n for part in _PRIVATE)]


def parameters(function):
    """Each parameter as `name`, with `=` if it has a default and `*` if it has no position."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is not p.POSITIONAL_OR_KEYWORD)
        + p.name
        + "=" * (p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        for p in listed
    ]


def members(thing):
    """The parameters of a function or class under "", and those of each member under its name."""
    found = {"": parameters(thing) if inspect.isfunction(thing) or inspect.isclass(thing) else []}
    if inspect.isclass(thing):
        names = {n for base in thing.__mro__ if "testbed" in base.__module__ for n in vars(base)}
        names.update(getattr(thing, "model_fields", ()))
        if dataclasses.is_dataclass(thing):
            names.update(field.name for field in dataclasses.fields(thing))
        for name in sorted(n for n in names if not n.startswith(("_", "model_"))):
            member = inspect.getattr_static(thing, name, None)
            found[name] = parameters(getattr(thing, name)) if inspect.isroutine(member) else []
    return found


def commands(command=None, name="testbed"):
    """Each command's flags."""
    command = command or typer.main.get_command(app)
    flags = [flag for p in command.params for flag in p.opts + p.secondary_opts]
    found = {name: sorted(flag for flag in flags if flag.startswith("-"))}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def routes():
    """Each route's parameters, and the dotted paths of the fields that it takes and gives."""
    with tempfile.TemporaryDirectory() as data:
        service = create_app(Config(Path(data)))
        schema = service.openapi()
        service.state.folder.unlock()

    def fields(node, path, inside=()):
        if (link := node.get("$ref")) and link not in inside:
            model = schema["components"]["schemas"][link.rpartition("/")[2]]
            yield from fields(model, path, (*inside, link))
        for name, value in node.get("properties", {}).items():
            yield f"{path}.{name}"
            yield from fields(value, f"{path}.{name}", inside)
        for inner in node.get("anyOf", []) + ([node["items"]] if node.get("items") else []):
            yield from fields(inner, path, inside)

    found = {}
    for path, methods in schema["paths"].items():
        for method, route in methods.items():
            offered = {f"?{parameter['name']}" for parameter in route.get("parameters", [])}
            bodies = {"in": route.get("requestBody", {})}
            bodies |= {code: body for code, body in route["responses"].items() if code < "3"}
            for side, body in bodies.items():
                for content in body.get("content", {}).values():
                    offered.update(fields(content.get("schema", {}), side))
            found[f"{method.upper()} {path}"] = sorted(offered)
    return found


if __name__ == "__main__":
    modules = {name: import_module(name) for name in public_modules()}
    exported = {name: list(getattr(module, "__all__", ())) for name, module in modules.items()}
    exported["testbed.errors"] += ["InputError", "TestbedError"]
    python = {
        path: {name: members(getattr(import_module(path), name)) for name in names}
        for path, names in exported.items()
    }
    print(json.dumps({"python": python, "commands": commands(), "routes": routes()}))

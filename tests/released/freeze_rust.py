"""Writes Rust that compiles only while a crate keeps its documented API. See docs/testing.md.

It is run once for each release, on rustdoc's JSON (format 57, from Rust 1.95). It stops at any kind
of item or type that it has not been taught, rather than leave that out.
"""

import argparse
import json
import re
import subprocess
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PRELUDE = "Box Clone Copy Default Eq ExactSizeIterator Fn FnMut FnOnce From Into IntoIterator Iterator Option"
PRELUDE += " Ord PartialEq PartialOrd Send String Sync TryFrom Unpin Vec"
UNNAMED_TRAITS = ["Drop", "Freeze", "StructuralPartialEq", "UnsafeUnpin"]
IMPLEMENTS = """macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => { const _: () = { const fn has<T: $($bounds)+>() {} has::<$type>() }; };
}"""


class Crate:
    def __init__(self, file: Path, may_gain_fields: bool) -> None:
        document = json.loads(file.read_text())
        self.index, self.paths, self.may_gain_fields = document["index"], document["paths"], may_gain_fields
        root = self.item(document["root"])
        self.name = root["name"]
        self.exported = dict(sorted(self.exports(root, "api"), key=lambda pair: pair[1]))

    def item(self, id: int) -> Any:
        return self.index[str(id)]

    def exports(self, module: Any, path: str) -> Iterator[tuple[int, str]]:
        for item in map(self.item, module["inner"]["module"]["items"]):
            use = item["inner"].get("use")
            target, name = (self.item(use["id"]), use["name"]) if use else (item, item["name"])
            if "module" in target["inner"]:
                yield from self.exports(target, f"{path}::{name}")
            else:
                yield target["id"], f"{path}::{name}"

    def path(self, path: Any, this: str) -> str:
        """A type or trait by the name that a user would write, with its arguments."""
        name = self.exported.get(path["id"])
        if not name:
            crate, *modules, last = self.paths[str(path["id"])]["path"]
            if crate not in ("core", "alloc", "std"):
                name = f"{crate.removesuffix('_core')}::{last}"
            else:
                module = {"btree": "collections", "fd": "os::fd"}.get([*modules, ""][1], modules[0])
                name = last if last in PRELUDE.split() else f"std::{module}::{last}"
        if not path["args"]:
            return name
        if call := path["args"].get("parenthesized"):
            result = f" -> {self.type(call['output'], this)}" if call["output"] else ""
            return f"{name}({', '.join(self.type(each, this) for each in call['inputs'])}){result}"
        angled = path["args"]["angle_bracketed"]
        parts = [each.get("lifetime") or self.type(each["type"], this) for each in angled["args"]]
        parts += [
            f"{each['name']} = {self.type(each['binding']['equality']['type'], this)}"
            for each in angled["constraints"]
        ]
        return f"{name}<{', '.join(parts)}>" if parts else name

    def type(self, type: Any, this: str = "") -> str:
        match type:
            case {"generic": "Self"}:
                return this
            case {"primitive": str(name)} | {"generic": str(name)}:
                return name
            case {"resolved_path": path}:
                return self.path(path, this)
            case {"borrowed_ref": {"lifetime": lifetime, "is_mutable": is_mutable, "type": inner}}:
                return f"&{lifetime or ''} {'mut ' * is_mutable}{self.type(inner, this)}"
            case {"slice": inner}:
                return f"[{self.type(inner, this)}]"
            case {"array": {"type": inner, "len": length}}:
                return f"[{self.type(inner, this)}; {length}]"
            case {"tuple": parts}:
                return f"({''.join(self.type(part, this) + ',' for part in parts)})"
            case {"impl_trait": bounds}:
                return "impl " + " + ".join(self.bound(bound, this) for bound in bounds)
        raise NotImplementedError(type)

    def bound(self, bound: Any, this: str) -> str:
        if "use" in bound:
            return f"use<{', '.join(each['lifetime'] for each in bound['use'])}>"
        return str(bound.get("outlives") or self.path(bound["trait_bound"]["trait"], this))

    def function(self, item: Any, path: str, this: str = "", outer: Any = ()) -> str:
        """A function with the released signature, which calls the present one."""
        function = item["inner"]["function"]
        assert not function["generics"]["where_predicates"], path
        declared = [*outer, *function["generics"]["params"]]
        generics = [each["name"] for each in declared if not each["name"].startswith("impl ")]
        inputs = {name: self.type(type, this) for name, type in function["sig"]["inputs"]}
        output = function["sig"]["output"]
        result = f"-> {self.type(output, this)}" if output else ""
        if inputs.get("self", "").startswith("& ") and re.search("& |'_", result):
            generics.insert(0, "'s")
            inputs["self"] = inputs["self"].replace("& ", "&'s ")
            result = result.replace("& ", "&'s ").replace("'_", "'s")
        inputs = {name.replace("self", "this"): type for name, type in inputs.items()}
        parameters = ", ".join(f"{name}: {type}" for name, type in inputs.items())
        head = f"{'const ' * function['header']['is_const']}fn {snake(path)}<{', '.join(generics)}>"
        return f"{head}({parameters}) {result} {{ {path}({', '.join(inputs)}) }}"

    def fields(self, ids: list[int]) -> dict[str, str]:
        return {item["name"]: self.type(item["inner"]["struct_field"]) for item in map(self.item, ids)}

    def struct(self, item: Any, path: str) -> Iterator[str]:
        plain = item["inner"]["struct"]["kind"].get("plain")
        assert plain or not any(item["inner"]["struct"]["kind"]["tuple"]), path
        if plain and (fields := self.fields(plain["fields"])):
            if not (
                plain["has_stripped_fields"] or "non_exhaustive" in item["attrs"] or self.may_gain_fields
            ):
                yield f"let {path} {{ {', '.join(f'{name}: _' for name in fields)} }} = this;"
            yield from (f"let _: {type} = this.{name};" for name, type in fields.items())

    def enum(self, item: Any, path: str) -> Iterator[str]:
        yield "let _ = match this {"
        for variant in map(self.item, item["inner"]["enum"]["variants"]):
            kind, name = variant["inner"]["variant"]["kind"], f"{path}::{variant['name']}"
            if kind == "plain":
                yield f"{name} => {name},"
            else:
                (type,) = self.fields(kind["tuple"]).values()
                yield f"{name}(inner) => {name}(std::convert::identity::<{type}>(inner)),"
        yield "_ => return };" if "non_exhaustive" in item["attrs"] else "};"

    def implemented(self, impl: Any, this: str) -> Iterator[str]:
        """A line that needs this `impl` of a trait."""
        name = impl["trait"]["path"].split("::")[-1]
        if impl["blanket_impl"] or impl["is_negative"] or name in UNNAMED_TRAITS:
            return
        members = [each for each in map(self.item, impl["items"]) if "assoc_type" in each["inner"]]
        bound = self.path(impl["trait"], this)
        for member in members:
            equality = f"{member['name']} = {self.type(member['inner']['assoc_type']['type'], this)}>"
            bound = f"{bound[:-1]}, {equality}" if bound.endswith(">") else f"{bound}<{equality}"
        yield f"for<'de> {bound}" if "'de" in bound else bound

    def declarations(self, id: int, path: str) -> Iterator[tuple[str, str]]:
        """The code that pins one exported item, each piece with the name of its file."""
        item = self.item(id)
        ((kind, inner),) = item["inner"].items()
        if kind == "function":
            yield "functions", self.function(item, path)
            return
        names = ", ".join(each["name"] for each in inner["generics"]["params"])
        head, this = f"fn {snake(path)}<{names}>", f"{path}<{names}>" if names else path
        if kind == "type_alias":
            yield "types", f"{head}(this: {this}) -> {self.type(inner['type'])} {{ this }}"
            return
        if body := "\n".join({"struct": self.struct, "enum": self.enum}[kind](item, path)):
            yield "types", f"{head}(this: {this}) {{ {body} }}"
        traits: dict[str, list[str]] = {}
        for impl in (self.item(each)["inner"]["impl"] for each in inner["impls"]):
            if impl["trait"]:
                traits.setdefault(self.type(impl["for"]), []).extend(self.implemented(impl, this))
                continue
            for member in map(self.item, impl["items"]):
                name = f"{path}::{member['name']}"
                if constant := member["inner"].get("assoc_const"):
                    yield "functions", f"const _: {self.type(constant['type'], this)} = {name};"
                else:
                    yield "functions", self.function(member, name, this, impl["generics"]["params"])
        for type, bounds in traits.items():
            owner = re.sub(r"'\w+", "'static", type)
            line = f"implements! {{ {owner}: {' + '.join(sorted(bounds))} }}"
            yield "traits", textwrap.fill(line, 100, subsequent_indent="    ")


def snake(path: str) -> str:
    return "_".join(re.findall("[A-Z]?[a-z0-9]+", path.removeprefix("api::"))).lower()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("json", type=Path, help="rustdoc's output")
    parser.add_argument("folder", type=Path, help="where the Rust files go")
    parser.add_argument("--may-gain-fields", action="store_true", help="build no struct from its fields")
    arguments = parser.parse_args()
    crate, files = Crate(arguments.json, arguments.may_gain_fields), dict[str, list[str]]()
    for id, path in crate.exported.items():
        for name, code in crate.declarations(id, path):
            files.setdefault(name, []).append(code)
    files["traits"].insert(0, IMPLEMENTS)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name, pieces in files.items():
        file = arguments.folder / f"{name}.rs"
        head = f"//! The {name} of `{crate.name}` as released. freeze_rust.py wrote this; never edit it."
        file.write_text("\n\n".join([head, f"use {crate.name} as api;", *pieces]))
        subprocess.run(["rustfmt", "--edition=2024", file], check=True)


if __name__ == "__main__":
    main()

"""Checks the layout that docs/architecture.md describes, and prints each way in which it is broken.

Each crate may use only the crates below it, only `othello` may be published, and the files of a
crate must not import each other in a circle.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

Module = tuple[str, ...]

TABLES = {"othello", "concise-compact"}
MODEL = TABLES | {"concise-frame", "concise-model"}
CONTROL = MODEL | {"concise-daemon", "concise-protocol"}
FORWARDING = CONTROL | {"concise-pipeline", "concise-agent"}
DPDK = {"concise-dpdk-sys", "concise-dpdk"}
PARTS = {"concise-controller", "concise-dataplane", "concise-import", "concise-openflow"}
ROUTER = {"concise-pipeline", "concise-router"}

# The crates that each crate may use, in its code or in its tests. Only the data plane and the
# program can reach DPDK, and neither plane can reach the other.
MAY_USE = {
    "othello": set(),
    "concise-daemon": set(),
    "concise-compact": {"othello"},
    "concise-frame": set(),
    "concise-model": MODEL,
    "concise-import": MODEL,
    "concise-pipeline": MODEL,
    "concise-router": MODEL | ROUTER,
    "concise-protocol": CONTROL,
    "concise-agent": FORWARDING,
    "concise-controller": CONTROL,
    "concise-openflow": CONTROL | {"concise-controller"},
    "concise-capi": FORWARDING,
    "concise-dpdk-sys": set(),
    "concise-dpdk": {"concise-dpdk-sys", "concise-frame"},
    "concise-dataplane": FORWARDING | ROUTER | DPDK,
    "concise": FORWARDING | ROUTER | DPDK | PARTS,
    "concise-fuzz": FORWARDING | ROUTER | PARTS | {"concise"},
}

# The RIB's tests apply its deltas to a real replica.
TESTS_MAY_USE = {"concise-controller": FORWARDING}


def expand(tree: str) -> Iterator[str]:
    """Yields the paths of a `use` tree: `a::{b, c}` gives `a::b` and `a::c`."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if group is None:
        yield from (path.split(" as ")[0].strip() for path in tree.split(","))
        return
    paths = ",".join(group[1] + path.strip() for path in group[2].split(",") if path.strip())
    yield from expand(tree[: group.start()] + paths + tree[group.end() :])


def imports(module: Module, source: str, modules: set[Module]) -> set[Module]:
    """Returns the other files of the crate that one file names, apart from its unit tests."""
    code = re.sub(r"//.*", "", re.split(r"#\[cfg\(test\)\]\nmod \w+ \{", source)[0])
    uses = re.compile(r"\buse ([^;]*);")
    paths = [path for tree in uses.findall(code) for path in expand(tree)]
    paths += re.findall(r"(?<![\w:$])\w+(?:::\w+)+", uses.sub("", code))
    found = set()
    for path in paths:
        target = module
        for word in path.split("::"):
            if word == "crate":
                target = ()
            elif word == "super":
                target = target[:-1]
            elif (*target, word) in modules:
                target = (*target, word)
            else:
                break
        found.add(target)
    return found - {module}


def circles(folder: Path) -> Iterator[str]:
    """Describes a circle of imports among the Rust files under a folder, leaving tests out."""
    files: dict[Module, Path] = {}
    for file in folder.rglob("*.rs"):
        parts = file.relative_to(folder).with_suffix("").parts
        if file.name != "tests.rs":
            files[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = file
    graph = {module: imports(module, file.read_text(), {*files}) for module, file in files.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        circle = (str(files[module].relative_to(Path.cwd())) for module in error.args[1][::-1])
        yield "a circle of imports: " + " uses ".join(circle)


def faults(package: dict[str, Any]) -> Iterator[str]:
    """Yields each way in which one package of `cargo metadata` breaks the layout."""
    name = package["name"]
    if name not in MAY_USE:
        yield f"{name} has no place in the layout; give it one in scripts/layout.py"
        return
    for used in package["dependencies"]:
        allowed = MAY_USE[name] | {name}
        if used["kind"] == "dev":
            allowed |= TESTS_MAY_USE.get(name, set())
        if "path" in used and used["name"] not in allowed:
            yield f"{name} must not use {used['name']}"
    if name != "othello" and package["publish"] != []:
        yield f"{name} is internal, so it needs `publish = false`"
    yield from circles(Path(package["manifest_path"]).with_name("src"))


def main() -> None:
    command = ["cargo", "metadata", "--locked", "--no-deps", "--format-version=1"]
    packages = json.loads(subprocess.check_output(command))["packages"]
    found = [fault for package in packages for fault in faults(package)]
    if found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()

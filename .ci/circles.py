#!/usr/bin/env python3
"""Fails if modules of one folder under src import each other, directly or through others. Tests are left out."""

import re
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

Module = tuple[str, ...]
SOURCE = Path(__file__).parent.parent / "src"


def module_of(file: Path) -> Module:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def paths_in(file: Path) -> Iterator[Module]:
    """Each path that starts at `crate` or `super`, made absolute."""
    code = re.sub(r"//.*", "", file.read_text().split("\nmod tests {")[0])
    for start, middle, group in re.findall(r"\b(crate::|(?:super::)+)([\w:]*)(?:\{([^;]*)\};)?", code):
        base = () if start == "crate::" else module_of(file)[: -start.count("super")]
        for last in re.findall(r"[\w:]+", group) or [""]:
            yield (*base, *(middle + last).split("::"))


def names_passed_on(module: Module, file: Path) -> Iterator[tuple[Module, Module]]:
    """What a folder's module takes from its children, and so lets the others reach through it."""
    for child, names in re.findall(r"^(?:pub\S* )?use (\w+)::([^;]*);", file.read_text(), re.MULTILINE):
        for name in re.findall(r"\w+", names):
            yield (*module, name), (*module, child)


def main() -> None:
    files = {module_of(file): file for file in SOURCE.rglob("*.rs") if "tests" not in module_of(file)}
    passed_on = (each for module, file in files.items() for each in names_passed_on(module, file))
    homes = {name: home for name, home in passed_on if home in files and name not in files}
    uses: dict[Module, dict[Module, Path]] = defaultdict(dict)
    for module, file in files.items():
        for written in paths_in(file):
            path = next((homes[written[:end]] for end in range(len(written), 0, -1) if written[:end] in homes), written)
            fork = next((at for at, (ours, theirs) in enumerate(zip(module, path)) if ours != theirs), None)
            if fork is not None and path[: fork + 1] in files:
                uses[module[: fork + 1]][path[: fork + 1]] = file
    circles = []
    while True:
        try:
            TopologicalSorter(uses).prepare()
            break
        except CycleError as error:
            circle = error.args[1][::-1]
            steps = [f"{uses[a][b].relative_to(SOURCE)} uses {'::'.join(b)}" for a, b in pairwise(circle)]
            circles.append("a circle of imports: " + ", ".join(steps))
            del uses[circle[0]][circle[1]]
    if circles:
        raise SystemExit("\n".join(circles))


if __name__ == "__main__":
    main()

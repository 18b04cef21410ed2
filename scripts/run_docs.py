"""Runs the Python blocks of the README and docs. As a program, it also rewrites their pictures and tables."""

import ast
import os
import re
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# A picture right after a block is of the last figure that it made, and a table is of its last expression.
BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((.*?)\)|\n<!-- table -->\n\n(.*?)\n<!-- end -->)?",
    re.MULTILINE | re.DOTALL,
)


def _run(code: str, page: Path, names: dict[str, Any], has_value: bool) -> Any:
    module: Any = ast.parse(code)
    last = ast.Expression(module.body.pop().value) if has_value else None
    exec(compile(module, page, "exec"), names)
    return last and eval(compile(last, page, "eval"), names)


def run_page(page: Path, save: bool = False) -> tuple[int, str]:
    """The blocks of a page share their names. Returns how many there are, and the page with fresh tables."""
    from matplotlib import pyplot

    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}

    def refreshed(block: re.Match[str]) -> str:
        earlier_lines = "\n" * text.count("\n", 0, block.start(1))
        report = _run(earlier_lines + block[1], page, names, block[3] is not None)
        if block[2] and save:
            pyplot.savefig(page.parent / block[2], dpi=110, metadata={"Software": None})
        pyplot.close("all")
        if report is None:
            return block[0]
        return (
            text[block.start() : block.start(3)]
            + report.to_markdown()
            + text[block.end(3) : block.end()]
        )

    fresh, count = BLOCK.subn(refreshed, text)
    return count, fresh


if __name__ == "__main__":
    # The examples save files.
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in PAGES:
            page.write_text(run_page(page, save=True)[1], encoding="utf-8")
        os.chdir(ROOT)

"""Runs the Python blocks of the README and docs. As a program, it also saves their pictures."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# A picture right after a block is of the last figure that the block made.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.MULTILINE | re.DOTALL)


def run_page(page: Path, save: bool = False) -> int:
    """The blocks of a page share their names. Returns how many there are."""
    from matplotlib import pyplot

    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    for block in blocks:
        earlier_lines = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(earlier_lines + block[1], page, "exec"), names)
        if block[2] and save:
            pyplot.savefig(page.parent / block[2], dpi=100, metadata={"Software": None})
        pyplot.close("all")
    return len(blocks)


if __name__ == "__main__":
    for page in PAGES:
        run_page(page, save=True)

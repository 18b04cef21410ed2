"""Prints what the tests need: the `lowest` versions that pyproject.toml allows, or the `newest`."""

import re
import sys
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
# Python 3.10 has no TOML reader, and each floor is a string of its own.
for name, floor in dict(re.findall(r'"([a-z][\w\[\],-]*)>=([\d.]+)"', text)).items():
    print(f"{name}=={floor}" if sys.argv[1] == "lowest" else name)

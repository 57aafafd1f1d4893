"""Print pip constraints that pin each requirement to the lowest version that it allows."""

import pathlib
import re

text = (pathlib.Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
requirements = text[text.index("dependencies = [") : text.index("\ntest = [")]
bounds = re.findall(r'"([\w-]+)(?:\[[\w,]+\])?>=([\d.]+)(;.*?)?"', requirements)
for name, version, marker in bounds:
    print(f"{name}=={version}{marker}")

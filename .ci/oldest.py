"""Print, as constraints for pip, the oldest version that each dependency may have."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
tested = re.findall(r"\w+", extras["test"][0])[1:]
for requirement in project["dependencies"] + [line for name in tested for line in extras[name]]:
    name, version = re.findall(r"^([\w-]+).*?>=([\w.]+)", requirement)[0]
    print(f"{name}=={version}")

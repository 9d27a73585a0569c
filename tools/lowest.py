"""Print the lowest declared version of each dependency and of the named extras, for pip to install.

    python tools/lowest.py test | xargs pip install

.ci/run uses this to test with the oldest libraries that pyproject.toml allows.
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
optional = [requirement for extra in sys.argv[1:] for requirement in project["optional-dependencies"][extra]]
print(*(requirement.replace(">=", "==") for requirement in project["dependencies"] + optional), sep="\n")

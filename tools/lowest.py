"""Print the lowest declared version of each dependency and of the named extras, for pip to install.

python tools/lowest.py test | xargs pip install
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [name for extra in sys.argv[1:] for name in project["optional-dependencies"][extra]]
print(*(name.replace(">=", "==") for name in project["dependencies"] + extras), sep="\n")

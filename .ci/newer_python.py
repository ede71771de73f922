"""Print the version and path of the newest Python on PATH or in pyenv, if it is newer than this one."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

# The locked packages have no wheels for pre-releases or free-threaded builds.
PROBE = """
import ensurepip, json, sys, sysconfig
assert sys.version_info.releaselevel == "final" and not sysconfig.get_config_var("Py_GIL_DISABLED")
print(json.dumps([sys.version_info[:3], sys.executable]))
"""


def candidates():
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    yield from pyenv.glob("versions/*/bin/python3")
    for folder in os.get_exec_path():
        yield from (
            path for path in Path(folder).glob("python3*") if re.fullmatch(r"python3(\.\d+)?", path.name)
        )


def working(paths):
    """Ask each interpreter itself, since a pyenv shim exists even for a version that is not selected."""
    for path in paths:
        try:
            yield json.loads(
                subprocess.check_output([path, "-c", PROBE], stderr=subprocess.DEVNULL, timeout=60)
            )
        except (OSError, subprocess.SubprocessError):
            continue


if __name__ == "__main__":
    (major, minor, _), interpreter = max(working(candidates()), default=[(0, 0, 0), ""])
    if (major, minor) > sys.version_info[:2]:
        print(f"{major}.{minor} {interpreter}")

"""Runs `emerge -pK` on the atoms in each argument, and prints a line with emerge's verdict.

Each run is a fork of this process, which saves the time that importing Portage takes.
"""

import os
import sys
import tempfile

import _emerge.actions  # noqa: F401
import portage
from _emerge.main import emerge_main

OPTIONS = ["-pK", "--ignore-soname-deps=n", "--backtrack=100"]

portage._internal_caller = True
portage._disable_legacy_globals()
for atoms in sys.argv[1:]:
    with tempfile.TemporaryFile() as output:
        if (child := os.fork()) == 0:
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
            status = emerge_main([*OPTIONS, *atoms.split()])
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status)
        _, status = os.waitpid(child, 0)
        output.seek(0)
        text = output.read().decode()
    if "Dependency resolution took" not in text or "Traceback" in text:
        sys.exit(f"{atoms}: {text}")
    print("installs" if status == 0 else "refuses", flush=True)

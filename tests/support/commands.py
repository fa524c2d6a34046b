"""Running the commands as users do. For tests marked `serial`."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def start(*arguments, ranks=1, cwd=None, env=None):
    """Start `python arguments`, under mpiexec if there are several ranks."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        # Given explicitly, the environment lacks what this process's own MPI has added behind Python's back.
        env={name: value for name, value in {**os.environ, **(env or {})}.items() if value is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=120):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpiexec passes this on to its ranks, which it could not do if killed
        process.communicate(timeout=30)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*arguments, timeout=120, **options):
    return finish(start(*arguments, **options), timeout)


def command(name, *arguments, status=0, **options):
    """Run `python -m qbhpc.name` and check its exit status. A failure must be one message with no traceback."""
    result = python("-m", f"qbhpc.{name}", *arguments, **options)
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    assert result.stderr.count("error: ") == (status in (2, 3)), result.stderr
    return result


def run_page(name, folder):
    """Write the scripts of a page of the docs, and run its commands as they stand. Returns what Python printed."""
    text, printed = (ROOT / "docs" / name).read_text(), []
    for file, script in re.findall(r"`(\w+\.py)`:\n\n```python\n(.*?)```", text, re.DOTALL):
        (folder / file).write_text(script)
    for line in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "").splitlines():
        if found := re.match(r"(?:mpiexec -n (\d+) )?python (.*)", line):
            result = python(*shlex.split(found[2]), ranks=int(found[1] or 1), cwd=folder, env={"DISPLAY": None})
            assert result.returncode == 0, result.stderr
            printed.append(result.stdout)
        else:
            subprocess.run(line, shell=True, check=True, cwd=folder)
    return printed

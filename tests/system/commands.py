import contextlib
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def output_of(*arguments, statuses=(0,), **options):
    done = subprocess.run(
        [*map(str, arguments)], capture_output=True, cwd=ROOT, timeout=1200, **options
    )
    assert done.returncode in statuses, (done.stdout + done.stderr).decode()[-4000:]
    return done.stdout


def compose_command(is_first):
    """Compose 1, or its successor, under whichever name it has here. None if it is absent."""
    for command in (["docker", "compose"], ["docker-compose"]):
        with contextlib.suppress(FileNotFoundError):
            version = subprocess.run([*command, "version", "--short"], capture_output=True)
            if version.returncode == 0 and version.stdout.startswith(b"1.") == is_first:
                return command
    return None

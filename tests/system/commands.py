import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def output_of(*arguments, statuses=(0,), **options):
    done = subprocess.run(
        [*map(str, arguments)], capture_output=True, cwd=ROOT, timeout=1200, **options
    )
    assert done.returncode in statuses, (done.stdout + done.stderr).decode()[-4000:]
    return done.stdout


def compose_command():
    return ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]

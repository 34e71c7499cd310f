"""A made-up Debian repository, and the real apt in a folder of its own."""

import gzip
import hashlib
import random
import subprocess

PACKAGES = [f"sample-{number}" for number in range(50)]


def build_repository(folder):
    """The packages depend on each other, so that asking for the first fetches them all."""
    (pool := folder / "pool").mkdir()
    for number, name in enumerate(PACKAGES):
        (root := folder / "build" / name / "DEBIAN").mkdir(parents=True)
        depends = f"Depends: {', '.join(PACKAGES[1:])}\n" * (number == 0)
        control = f"Package: {name}\nVersion: 1.0+b1\nArchitecture: all\nMaintainer: tests\n"
        (root / "control").write_text(f"{control}{depends}Description: a sample\n")
        (root.parent / f"{name}.bin").write_bytes(random.Random(name).randbytes(200_000))
        subprocess.run(
            ["dpkg-deb", "-Znone", "--build", root.parent, pool], check=True, capture_output=True
        )
    index = subprocess.check_output(["dpkg-scanpackages", "pool"], cwd=folder)
    (binary := folder / "dists/stable/main/binary-all").mkdir(parents=True)
    (binary / "Packages.gz").write_bytes(packed := gzip.compress(index))
    (folder / "Packages").write_bytes(index)  # With this it is a flat repository too.
    sums = "".join(
        f" {hashlib.sha256(data).hexdigest()} {len(data)} main/binary-all/{name}\n"
        for name, data in (("Packages", index), ("Packages.gz", packed))
    )
    release = "Suite: stable\nComponents: main\nArchitectures: all\n"
    (folder / "dists/stable/Release").write_text(f"{release}SHA256:\n{sums}")


def set_up_apt(home, source):
    """Return the folder into which packages are downloaded."""
    archives = home / "var/cache/apt/archives"
    for folder in ("etc/apt/preferences.d", "var/lib/apt/lists/partial", archives / "partial"):
        (home / folder).mkdir(parents=True)
    (home / "status").touch()
    (home / "etc/apt/sources.list").write_text(f"deb [trusted=yes arch=all] {source}\n")
    return archives


def apt_get(home, *arguments):
    """apt reads none of this machine's settings or sources, and writes only below `home`."""
    (home / "apt.conf").write_text(
        f'Dir "{home}"; Dir::State::status "{home}/status"; APT::Sandbox::User "root";\n'
        'Acquire::http::Proxy "DIRECT"; Acquire::Retries "0"; Acquire::Languages "none";\n'
    )
    environment = {"APT_CONFIG": str(home / "apt.conf"), "PATH": "/usr/bin:/bin"}
    done = subprocess.run(
        ["apt-get", "--yes", *arguments],
        env=environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout + done.stderr

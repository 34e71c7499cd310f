import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
OURS = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
BOUNDS = {
    canonicalize_name(needed.name): {bound.operator for bound in needed.specifier}
    for needed in map(Requirement, PROJECT["project"]["dependencies"])
}
# Numba pins the first to one minor version, and the second comes with the extra `dask`.
BOUNDED_ELSEWHERE = {"llvmlite", "distributed"}
SMALL = ("serving", "web", "storage", "protocol", "http_caching", "terminal")
INTERNALS = ("numba.core", "numba.np", "uvicorn.protocols")


def imports(packages=OURS):
    """Each outside name that the source imports, with its distribution."""
    distributions = packages_distributions()
    for path in (path for package in packages for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                    top = name.partition(".")[0]
                    if top not in {*OURS, *sys.stdlib_module_names, *BOUNDED_ELSEWHERE}:
                        yield name, canonicalize_name(distributions[top][0])


def test_what_is_imported_has_a_lower_bound_and_its_internals_a_cap():
    used = set(imports())
    assert {library for _, library in used if ">=" not in BOUNDS.get(library, ())} == set()
    fragile = {library for name, library in used if name.startswith(INTERNALS) or "._" in name}
    # The dashboard serves a file from inside plotly's package.
    assert {library for library in fragile | {"plotly"} if "<" not in BOUNDS[library]} == set()


def test_the_small_install_has_what_an_edge_imports_within_the_same_bounds():
    def bounds(project):
        return {
            canonicalize_name(r.name): r.specifier
            for r in map(Requirement, project["dependencies"])
        }

    small = tomllib.loads((ROOT / "deploy/edge/pyproject.toml").read_text())["project"]
    used = imports(["edge_server", "edgecdn/download", *(f"cdn_core/{name}" for name in SMALL)])
    assert bounds(small) == {library: bounds(PROJECT["project"])[library] for _, library in used}
    assert small["version"] == PROJECT["project"]["version"]

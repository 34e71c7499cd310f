"""The commands in the manual and the README print what those pages show, down to the numbers."""

import re
import shlex

from typer.testing import CliRunner

from cdn_core.terminal.console import out
from edgecdn.cli import app
from tests.docs.generating import SESSION, in_a_shell, with_fresh_output
from tests.docs.pages import each_page_with


def in_this_process(line, commands):
    """Call `edgecdn` directly, which saves loading the libraries and the engine each time."""
    if not re.fullmatch(r"edgecdn [^|&;<>$*]*", line):
        return in_a_shell(line, commands)
    done = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return [re.sub(r"\x1b\[[\d;]*m", "", text) for text in (done.stdout, done.stderr)]


@each_page_with(SESSION)
def test_shown_commands_print_exactly_what_is_shown(page, monkeypatch):
    monkeypatch.setattr(out, "width", 500)  # As in a pipe, even if pytest has a terminal.
    text = page.read_text()
    assert with_fresh_output(text, run=in_this_process) == text, f"make docs renews {page.name}"

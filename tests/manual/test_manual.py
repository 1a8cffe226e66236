"""The manual's task pages are run as they stand, apart from their ports. Its links must lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest

from kit.processes import free_port

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_in(folder, *command):
    """Whatever it has left running is ended with it."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True) as process:
        try:
            assert process.wait(100) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["try", "tune", "limits", "logs", "connect", "operate", "scale"])
def test_a_task_page_runs(tmp_path, name):
    page, ports = ROOT / "docs" / f"{name}.md", {usual: free_port() for usual in (5555, 5020, 5601, 5602)}
    script, edits = "\n".join(blocks(page, "sh")), ";".join(f"s/:{usual}/:{free}/" for usual, free in ports.items())
    script = re.sub(r"\b5\d{3}\b", lambda usual: str(ports[int(usual[0])]), script)
    script = re.sub(r"(?m)^mflqr init (\S+).*", rf"\g<0>\nsed -i '{edits}' \1", script)  # the file has ports too
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run_in(tmp_path, "bash", "-ec", script)
    for code in blocks(page, "python"):
        run_in(tmp_path, sys.executable, "-c", code)


@cache
def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert not broken

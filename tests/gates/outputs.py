"""Reads a gate's verdict from each file that shows it."""

import html
import json
from xml.etree import ElementTree


def junit_failures(folder):
    failures = ElementTree.parse(folder / "junit.xml").iter("failure")
    return [failure.get("message") for failure in failures]


def verdicts(folder):
    """Whether the gate is passed according to `summary.md`, `junit.xml` and the report."""
    found = {not junit_failures(folder)}
    for name in ("summary.md", "report.html"):
        text = (folder / name).read_text()
        assert ("Gate passed" in text) != ("Gate not passed" in text), name
        found.add("Gate passed" in text)
    return found


def page_text(folder):
    return html.unescape((folder / "report.html").read_text())


def read_json(path):
    return json.loads(path.read_text())


def contents(folder):
    """Every file of a folder but the counts of queries and seconds, which any start adds to."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if path.name not in ("run.json", ".lock")}

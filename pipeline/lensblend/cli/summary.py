"""The end of a run: what was found, what was set aside, and where to look."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from lensblend.cli.terminal import Terminal, table
from lensblend.engine.manifest import LOG, RESULTS
from lensblend.engine.workspace import Workspace

MOST_FRAMES_LISTED = 20
PLACES = {"Report": "report.html", "Picture": "summary.png", "Results": RESULTS, "For a paper": "manuscript"}

log = logging.getLogger(__name__)


def show_remarks(terminal: Terminal, workspace: Workspace, stages: Sequence[str]) -> None:
    """These stages' notes, the frames that they set aside, and their warnings. One that repeats is given once."""
    from lensblend.report.remarks import without_repeats

    records = {stage: workspace.remarks(stage) for stage in stages}
    for stage, record in records.items():
        for note in record.notes:
            terminal.say(f"{stage}: {note}")
    set_aside = [f"  {name}: {reason}" for record in records.values() for name, reason in record.set_aside.items()]
    if set_aside:
        terminal.say("\n".join([f"Frames set aside: {len(set_aside)}", *set_aside[:MOST_FRAMES_LISTED]]))
    if len(set_aside) > MOST_FRAMES_LISTED:
        terminal.say(f"  and {len(set_aside) - MOST_FRAMES_LISTED} more, listed in {workspace.root / LOG}")
    for stage, record in records.items():
        for warning in without_repeats(record.warnings):
            log.warning("%s: %s", stage, warning.text)


def show_results(terminal: Terminal, workspace: Workspace) -> None:
    """The tables of a finished run, what they need said beside them, and where its products are."""
    from lensblend.report.closing_table import closing_sentences, closing_tables, stored_findings

    findings = stored_findings(workspace)
    terminal.say("".join(f"\n{table(one.head, one.rows)}\n" for one in closing_tables(findings)))
    if sentences := closing_sentences(findings):
        terminal.say("\n".join(sentences) + "\n")
    for label, name in PLACES.items():
        if (workspace.root / name).exists():
            terminal.say(f"{label}: {workspace.root / name}")

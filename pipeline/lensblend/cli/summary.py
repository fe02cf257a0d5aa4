"""The end of a run: what was found, what was set aside, and where to look."""

from __future__ import annotations

import logging
from collections.abc import Sequence, Set

from lensblend.cli.terminal import Terminal, table
from lensblend.engine.manifest import LOG, RESULTS
from lensblend.engine.workspace import Workspace

MOST_FRAMES_LISTED = 20
PLACES = {"Report": "report.html", "Picture": "summary.png", "Results": RESULTS, "For a paper": "manuscript"}

log = logging.getLogger(__name__)


def show_remarks(
    terminal: Terminal, workspace: Workspace, stages: Sequence[str], *, said: Set[str] = frozenset()
) -> set[str]:
    """These stages' notes, the frames that they set aside, and their warnings. One that repeats is given once.

    Those that were `said` by the last call are left out. Returns them all, for the next.
    """
    from lensblend.report.remarks import without_repeats

    records = {stage: workspace.remarks(stage) for stage in stages}
    notes = [f"{stage}: {note}" for stage, record in records.items() for note in record.notes]
    set_aside = [f"  {name}: {reason}" for record in records.values() for name, reason in record.set_aside.items()]
    warnings = [f"{stage}: {one.text}" for stage, record in records.items() for one in without_repeats(record.warnings)]

    def new(lines: list[str]) -> list[str]:
        return [line for line in lines if line not in said]

    for note in new(notes):
        terminal.say(note)
    if frames := new(set_aside):
        terminal.say("\n".join([f"Frames set aside: {len(set_aside)}", *frames[:MOST_FRAMES_LISTED]]))
    if len(frames) > MOST_FRAMES_LISTED:
        terminal.say(f"  and {len(frames) - MOST_FRAMES_LISTED} more, listed in {workspace.root / LOG}")
    for warning in new(warnings):
        log.warning("%s", warning)
    return {*notes, *set_aside, *warnings}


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

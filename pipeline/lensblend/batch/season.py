"""Runs each event of a season as one job."""

from __future__ import annotations

import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

from lensblend.api.reduce import run_event
from lensblend.batch.tables import INDEX, TABLE, EventOutcome, write_tables
from lensblend.engine.executor import Executor, Failed
from lensblend.engine.logs import logging_to
from lensblend.engine.manifest import LOG, MANIFEST, Place, locked, refuse_if_taken
from lensblend.engine.progress import Progress
from lensblend.engine.storage import remove_partials, write_text
from lensblend.errors import InputError
from lensblend.settings.base import absolute
from lensblend.settings.loader import load_settings

REGISTER = "lensblend-batch.json"  # each event's folder and settings file, so that an event keeps its folder
FORMAT = 1

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EventJob:
    """One event's settings file and output folder."""

    config: Path
    out: Path


def reduce_event(job: EventJob) -> None:
    """Run every stage of the event that is out of date, in this process."""
    if not load_settings(job.config).frames:
        raise InputError(f'{job.config} names no frames. Put frames = "folder" above its first table.')
    run_event([], job.config, job.out, jobs=1, progress=Progress())


def run_season(
    files: Sequence[Path],
    out: Path,
    executor: Executor,
    progress: Progress,
    work: Callable[[EventJob], None] = reduce_event,
) -> list[EventOutcome]:
    """Reduce many events, and write their table and index. One that fails is listed with its cause.

    Args:
        files: the events' settings files.
        out: holds a folder for each event.
        executor: runs the events, each as one job.
        progress: is told as each ends.
        work: what to do with one event.
    """
    root = absolute(out)
    _read_register(root)  # refuses a folder that is not ours to use, before the lock leaves a file in it
    with locked(root):
        remove_partials(root)
        jobs = [EventJob(config, root / name) for config, name in _name_events(files, root).items()]
        outcomes = [EventOutcome(job.out.name, "not finished: run the batch again") for job in jobs]
        with logging_to(root / LOG), progress.task("events", len(jobs)) as advance:
            try:
                for index, outcome in executor.as_done(work, jobs):
                    outcomes[index] = _logged_outcome(
                        jobs[index].out.name, outcome if isinstance(outcome, Failed) else None
                    )
                    advance()
            finally:
                write_tables(root, outcomes)
    return outcomes


def _logged_outcome(name: str, failure: Failed | None) -> EventOutcome:
    """Log how the event of that name ended, and return that as its outcome."""
    if failure is None:
        log.info("%s: done", name)
        return EventOutcome(name)
    log.warning("%s failed: %s", name, failure.text)
    log.debug("%s", failure.trace)
    return EventOutcome(name, failure.text, bad_input=isinstance(failure.error, InputError))


def _read_register(root: Path) -> dict[str, Place]:
    """The settings file of each event in a batch's folder, by the event's name. Refuses a folder that is not ours."""
    if (root / MANIFEST).exists():
        raise InputError(f"{root} holds one event's run. Choose another output folder for the batch.")
    if not (root / REGISTER).exists():
        for name in (INDEX, TABLE, LOG):
            refuse_if_taken(root / name)
        return {}
    try:
        content = json.loads((root / REGISTER).read_bytes())
        if content["format"] <= FORMAT:
            return {name: Place.model_validate(place) for name, place in content["events"].items()}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{root / REGISTER} is damaged. Choose another output folder.") from error
    raise InputError(f"{root} is from a newer lensblend. Upgrade lensblend, or choose another output folder.")


def _name_events(files: Sequence[Path], root: Path) -> dict[Path, str]:
    """The name of each settings file's event, which is also noted in the batch's register.

    An event keeps the name that it had. A new one is named after its file, or after its folder where the file's name
    does not tell it from others.
    """
    places = _read_register(root)
    known = {path.resolve(): name for name, place in places.items() for path in place.candidates(root)}
    configs = list({path.resolve(): absolute(path) for path in files}.values())
    stems = Counter(["event", *(config.stem for config in configs)])
    taken = {name.lower() for name in places}
    names: dict[Path, str] = {}
    for config in configs:
        name = known.get(config.resolve())
        if name is None or name in names.values():
            name = _free_name(config.stem if stems[config.stem] == 1 else config.parent.name, taken)
        taken.add(name.lower())
        names[config] = name
        places[name] = Place.of(config, root)
    events = {name: place.model_dump() for name, place in places.items()}
    write_text(root / REGISTER, json.dumps({"format": FORMAT, "events": events}, indent=2) + "\n")
    return names


def _free_name(wish: str, taken: set[str]) -> str:
    """A name for a folder that is like `wish`, and in any case of letters is none of those `taken`."""
    safe = re.sub(r"[^\w+-]", "_", wish)[:60] or "event"
    numbered = (f"{safe}-{number}" for number in count(2))
    return next(name for name in chain([safe], numbered) if name.lower() not in taken)

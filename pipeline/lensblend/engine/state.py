"""What a stage read and wrote when it last ran, and so whether it is out of date."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

from lensblend import __version__
from lensblend.engine.checksums import Checksums, FileCheck, boot, code_checksum
from lensblend.engine.manifest import Manifest
from lensblend.engine.records import Record, StageRecord
from lensblend.engine.storage import fingerprint, write_text
from lensblend.engine.workspace import WORK, Workspace
from lensblend.errors import InputError
from lensblend.settings.schema import Settings

if TYPE_CHECKING:
    from lensblend.engine.context import Context

STATE = "state.json"


class Reader(Protocol):
    """A stage without its work: all that it takes to tell whether the stage is up to date."""

    @property
    def __name__(self) -> str: ...

    def inputs(self, settings: Settings, /) -> Mapping[str, object]: ...


class Stage(Reader, Protocol):
    """A module of `stages`. See `context`."""

    def run(self, context: Context) -> StageRecord: ...


def name_of(stage: Reader) -> str:
    """The stage's name, which is its module's."""
    return stage.__name__.rpartition(".")[2]


def input_fingerprints(stage: Reader, settings: Settings) -> dict[str, str]:
    """The fingerprint of each thing that the stage reads besides earlier stages, by its phrase for `status`."""
    return {phrase: fingerprint(value) for phrase, value in stage.inputs(settings).items()}


class State(Record):
    """Written bare when a stage starts, and in full as the very last thing that it does."""

    version: str = __version__
    code: str = ""  # the `code_checksum` of the lensblend that ran it
    run: str | None = None  # unique to one finished run of the stage
    inputs: dict[str, str] = {}
    earlier: dict[str, str | None] = {}  # the run of each earlier stage that it read
    files: list[str] = []  # in its store
    products: list[str] = []
    checks: dict[str, FileCheck] = {}  # of those files
    boot: str = ""  # of the machine, when they were checked
    failed_jobs: int = 0  # those that another try may save
    exact: bool = True  # whether its record is: see `StageRecord.is_exact`

    @classmethod
    def read(cls, workspace: Workspace, stage: str) -> State | None:
        """That stage's state, or None if it is missing or damaged."""
        try:
            return cls.model_validate_json((workspace.store(stage).folder / STATE).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def write(self, workspace: Workspace, stage: str) -> None:
        write_text(workspace.store(stage).folder / STATE, self.model_dump_json())

    @property
    def checked_since_boot(self) -> bool:
        """Whether no power cut can have spoilt its files unnoticed: those are not synced, and keep their signatures."""
        return bool(self.boot) and self.boot == boot()

    def damaged_files(self, now: Mapping[str, FileCheck]) -> list[str]:
        """The files whose contents, which are checked in `now`, are not those that the stage left."""
        return [name for name, then in self.checks.items() if name in now and now[name].checksum != then.checksum]


@dataclass(frozen=True)
class Status:
    """One line of `lensblend status`."""

    stage: str
    condition: Literal["done", "out of date", "not run"]
    why: str = ""
    damaged: tuple[str, ...] = ()  # the names of its working files that are not as it left them
    exact: bool = True  # false if it kept a result that new frames would have changed a little


def statuses(
    stages: Sequence[Reader],
    settings: Settings,
    workspace: Workspace,
    checksums: Checksums | None = None,
    inputs: Mapping[str, dict[str, str]] | None = None,
) -> list[Status]:
    """Whether each stage is up to date. Those that are always come first, since each stage reads all earlier ones.

    Args:
        stages: in order.
        settings: as they are now.
        workspace: the output folder.
        checksums: those of a run, which reads every working file that it was not told to trust. By default only the
            files that were touched are read, which is quick but misses what a power cut leaves.
        inputs: each stage's `input_fingerprints`, by its name, if they are known.
    """
    asked_afresh = Manifest.read(workspace.root).new_reference
    found: list[Status] = []
    runs: dict[str, str | None] = {}
    for stage in stages:
        name = name_of(stage)
        state = State.read(workspace, name)
        runs[name] = state.run if state else None
        if state is None:
            found.append(Status(name, "not run"))
            continue
        if state.run is None:
            found.append(Status(name, "out of date", "its last run did not finish"))
            continue
        checks = (checksums or _trusting(workspace, name, state)).of_files(workspace.store(name))
        changed = _changed_inputs(stage, state, settings, inputs[name] if inputs else None)
        damaged = state.damaged_files(checks)
        reasons = [*changed, *_own_faults(name, state, workspace, checks.keys(), damaged)]
        if name in asked_afresh:
            reasons.append("a new reference was asked for")
        reasons = reasons or list(_earlier_faults(state, found, runs))[:1]
        condition: Literal["done", "out of date"] = "out of date" if reasons else "done"
        found.append(Status(name, condition, "; ".join(reasons), tuple(damaged), state.exact))
    return found


def _trusting(workspace: Workspace, name: str, state: State) -> Checksums:
    checksums = Checksums()
    checksums.trust(workspace.store(name), state.checks)
    return checksums


def _changed_inputs(stage: Reader, state: State, settings: Settings, now: dict[str, str] | None) -> Iterator[str]:
    """A phrase for each of the stage's settings or files that is not as it was in its last run."""
    try:
        now = input_fingerprints(stage, settings) if now is None else now
    except InputError as error:
        yield str(error).rstrip(".")
    else:
        yield from (f"{phrase} changed" for phrase in now | state.inputs if now.get(phrase) != state.inputs.get(phrase))


def _own_faults(name: str, state: State, workspace: Workspace, files: Set[str], damaged: list[str]) -> Iterator[str]:
    """What is amiss with the stage's last run or with the files that it left, whatever its inputs are."""
    if state.version != __version__:
        yield f"it was run by lensblend {state.version}"
    elif state.code != code_checksum():
        yield "lensblend's code has changed since it was run"
    if missing := [product for product in state.products if not (workspace.root / product).exists()]:
        yield f"{missing[0]} is missing{_and_the_rest(missing)}"
    if not files >= set(state.files):
        yield "some of its working files are missing"
    if damaged:
        yield f"{WORK}/{name}/{damaged[0]} is damaged{_and_the_rest(damaged)}"
    if state.failed_jobs:
        yield f"{state.failed_jobs} of its jobs failed for a cause that may have passed"


def _and_the_rest(files: Sequence[str]) -> str:
    return f", and {len(files) - 1} more" if len(files) > 1 else ""


def _earlier_faults(state: State, earlier: list[Status], runs: dict[str, str | None]) -> Iterator[str]:
    """A phrase for each earlier stage that is out of date, or that has run again since this one read it."""
    for status in earlier:
        if status.condition != "done":
            yield f"{status.stage} is {status.condition}"
        elif runs[status.stage] != state.earlier.get(status.stage):
            yield f"{status.stage} was run again"

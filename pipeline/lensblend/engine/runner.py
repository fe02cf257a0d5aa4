"""Runs stages so that a kill at any moment loses only the jobs in flight."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from pathlib import Path
from uuid import uuid4

from threadpoolctl import threadpool_limits

from lensblend import __version__
from lensblend.engine.checksums import Checksums, boot, code_checksum
from lensblend.engine.context import Context
from lensblend.engine.executor import Executor, warnings_to
from lensblend.engine.logs import logging_to
from lensblend.engine.manifest import LOG, Manifest, locked, matches_anything, refuse_if_taken
from lensblend.engine.progress import Progress
from lensblend.engine.setup import Setup
from lensblend.engine.state import STATE, Stage, State, Status, input_fingerprints, name_of, statuses
from lensblend.engine.storage import damaged, key_of, remove_partials
from lensblend.engine.threads import release_memory
from lensblend.engine.workspace import RECORD, WORK, Workspace
from lensblend.errors import InputError, LensblendError, StageError
from lensblend.settings.schema import Settings

log = logging.getLogger(__name__)


@dataclass
class Runner:
    """Runs these stages in one output folder."""

    stages: Sequence[Stage]
    publish: Callable[[Workspace, list[str]], object]  # writes results.json from the records of these stages
    workspace: Workspace
    setup: Setup
    executor: Executor = field(default_factory=Executor)
    progress: Progress = field(default_factory=Progress)
    only: Sequence[Path] = ()  # if given, just these of the frames' files are read. The folder remembers the sources

    names: list[str] = field(init=False)
    settings: Settings = field(init=False)
    manifest: Manifest = field(init=False)
    checksums: Checksums = field(init=False)
    _sources: tuple[Path, ...] = field(init=False)  # the files, folders and globs that were given
    _runs: dict[str, str | None] = field(init=False)  # each stage's `State.run`
    _trusts_all: bool = field(init=False)  # whether every stage's files were checked since the machine started

    def __post_init__(self) -> None:
        self.names = [name_of(stage) for stage in self.stages]
        self.settings = self.setup.settings()
        if any(source.resolve() == self.workspace.root.resolve() for source in self.settings.frames):
            raise InputError(f"{self.workspace.root} is the folder of the frames. Choose another for the output.")
        self._sources = self.settings.frames
        if self.only:
            self.settings = self.settings.model_copy(update={"frames": tuple(self.only)})

    def run(self, *, new_reference_from: str | None = None, exact: bool = False) -> None:
        """Every stage that is out of date. With `exact`, also those that kept a result when new frames came."""
        self._check_frames()
        # Before anything is written: a missing table stops the run now, and a file that changes later is noticed
        inputs = {name_of(stage): input_fingerprints(stage, self.settings) for stage in self.stages}
        with self._session():
            if new_reference_from:
                self.manifest.new_reference = self.names[self.names.index(new_reference_from) :]
                self.manifest.write(self.workspace.root)
            done = self._stages_done(inputs, exact=exact)
            if done:
                log.info("Up to date: %s", ", ".join(done))
                self.publish(self.workspace, done)
            for index in range(len(done), len(self.stages)):
                self._run_stage(index, inputs[self.names[index]], redo=False, exact=exact or bool(new_reference_from))

    def run_alone(self, name: str) -> None:
        """That stage afresh, whether or not it is out of date."""
        index = self.names.index(name)
        if index == 0:
            self._check_frames()
        inputs = input_fingerprints(self.stages[index], self.settings)
        with self._session():
            self._check_earlier(name, index)
            self._run_stage(index, inputs, redo=True, exact=True)

    @contextmanager
    def reading(self, reader: str, *, up_to: str) -> Iterator[None]:
        """Hold the output folder still for a command that reads these stages' records."""
        with self._session():
            self._check_earlier(reader, self.names.index(up_to) + 1)
            with self._explaining_failure(reader):
                yield

    def is_current(self, name: str) -> bool:
        """Whether the stage has finished on what the earlier stages hold now, whatever the settings have become."""
        states = {stage: State.read(self.workspace, stage) or State() for stage in self.names}
        state = states[name]
        return state.run is not None and all(states[earlier].run == run for earlier, run in state.earlier.items())

    @contextmanager
    def _session(self) -> Iterator[None]:
        """Lock the folder, clear away what a killed run left half written, and open the log."""
        import scipy.linalg  # noqa: F401  (its BLAS is not numpy's, and must be loaded to be limited)

        root = self.workspace.root
        with locked(root):
            self.manifest = self.setup.remember(root)
            self._recall_states()
            folders = {root, root / WORK, *(self.workspace.store(name).folder for name in self.names)}
            for folder in folders | {(root / product).parent for product in self.manifest.products}:
                remove_partials(folder)
            with logging_to(root / LOG), warnings_to(log.debug), threadpool_limits(1):
                given = self.settings.model_copy(update={"frames": self._sources})
                log.debug("lensblend %s, with the settings %r", __version__, given)
                yield

    def _recall_states(self) -> None:
        """Note each stage's last run, and trust its checks of its files unless a power cut may have come since."""
        self.checksums = Checksums()
        self._runs = {}
        self._trusts_all = True
        for name in self.names:
            state = State.read(self.workspace, name)
            self._runs[name] = state.run if state else None
            if state and state.checked_since_boot:
                self.checksums.trust(self.workspace.store(name), state.checks)
            elif state:
                self._trusts_all = False

    def _stages_done(self, inputs: dict[str, dict[str, str]], *, exact: bool) -> list[str]:
        """The stages that need not run. If any other is to build on files that are not trusted, those are read."""

        def is_done(status: Status) -> bool:
            return status.condition == "done" and (status.exact or not exact)

        look = partial(statuses, self.stages, self.settings, self.workspace, inputs=inputs)
        found = look(self.checksums if self._trusts_all else None)
        if not self._trusts_all and not all(map(is_done, found)):
            found = look(self.checksums)
        for status in found:
            if status.damaged:
                log.warning("%s is damaged, and is made afresh.", self._path_of(status.stage, status.damaged[0]))
        done = [status.stage for status in takewhile(is_done, found)]
        for name in done:
            self.checksums.finished(self.workspace.store(name))
        return done

    def _path_of(self, stage: str, file: str) -> Path:
        return self.workspace.store(stage).folder / file

    def _check_frames(self) -> None:
        """A slip in a path, or a disk that is not mounted, must leave a finished run as it is."""
        for source in self._sources:
            if not matches_anything(source):
                raise InputError(f"No frames at {source}: there is no such file or folder. Check the path.")

    def _check_earlier(self, reader: str, index: int) -> None:
        """Refuse to read stages before `index` that are unfinished or damaged, and warn of those out of date."""
        advice = f"`lensblend run --out {self.workspace.root}`"
        for name in self.names[:index]:
            state = State.read(self.workspace, name)
            if state is None or state.run is None:
                fault = "has not been run" if state is None else "did not finish"
                raise InputError(f"{reader} needs {name}, which {fault}. Use {advice}.")
        found = statuses(self.stages[:index], self.settings, self.workspace, self.checksums)
        for status in found:
            self.checksums.finished(self.workspace.store(status.stage))
            if status.damaged:
                raise damaged(self._path_of(status.stage, status.damaged[0]))
        for status in found:
            if status.condition != "done":
                log.warning("%s is out of date (%s). %s brings it up to date.", status.stage, status.why, advice)
                return

    def _run_stage(self, index: int, inputs: dict[str, str], *, redo: bool, exact: bool) -> None:
        """Run one stage and store its record. With `redo`, the jobs that it stored before are done again."""
        name = self.names[index]
        started = time.monotonic()
        self._begin(name)
        context = Context(
            name,
            self.settings,
            self.workspace,
            redo=redo,
            exact=exact,
            new_reference=name in self.manifest.new_reference,
            executor=self.executor,
            progress=self.progress,
            claim=partial(self._claim, name),
            checksums=self.checksums,
        )
        with self._explaining_failure(name):
            record = self.stages[index].run(context)
            self.workspace.save_record(name, record)
            self._prune(context)
            self.publish(self.workspace, self.names[: index + 1])
        self._finish(context, inputs, earlier=self.names[:index], exact=record.is_exact)
        for frame, reason in record.set_aside.items():
            log.debug("%s: set aside %s: %s", name, frame, reason)
        for warning in record.warnings:
            log.debug("%s: warning: %s", name, warning)
        release_memory()
        log.info("%s: done in %.1f s", name, time.monotonic() - started)

    def _begin(self, name: str) -> None:
        """Drop the stored items that cannot be trusted, and mark the stage as unfinished."""
        log.debug("%s: started", name)
        store = self.workspace.store(name)
        last = State.read(self.workspace, name) or State()
        files = store.files() - {STATE}
        if last.version == __version__ and last.code == code_checksum():
            lost = set(last.files) - files
            spoilt = {key_of(file) for file in [*lost, *last.damaged_files(self.checksums.of_files(store))]}
            store.remove(file for file in files if key_of(file) in spoilt)
        else:
            store.remove(files)
        State(code=code_checksum(), checks=last.checks, boot=last.boot).write(self.workspace, name)

    def _claim(self, stage: str, product: str) -> None:
        """Noted before the product is written, so that it is known as ours even if the run is then killed."""
        if product not in self.manifest.products:
            refuse_if_taken(self.workspace.root / product)
        if self.manifest.products.get(product) != stage:
            self.manifest.products[product] = stage
            self.manifest.write(self.workspace.root)

    def _prune(self, context: Context) -> None:
        """Remove the working files and the products that the stage no longer has a use for."""
        files = context.store.files() - {RECORD, STATE}
        context.store.remove(file for file in files if key_of(file) not in context.keys)
        root = self.workspace.root
        for product, stage in list(self.manifest.products.items()):
            if stage == context.stage and product not in context.products:
                del self.manifest.products[product]
                (root / product).unlink(missing_ok=True)
                with suppress(OSError):  # only an empty folder goes
                    (root / product).parent.rmdir()

    def _finish(self, context: Context, inputs: dict[str, str], *, earlier: list[str], exact: bool) -> None:
        """Mark the stage as done, with all that `statuses` needs to tell whether it still is."""
        checks = self.checksums.of_files(context.store)
        del checks[STATE]
        self.manifest.new_reference = [name for name in self.manifest.new_reference if name != context.stage]
        self.manifest.write(self.workspace.root)
        self._runs[context.stage] = uuid4().hex
        State(
            code=code_checksum(),
            run=self._runs[context.stage],
            inputs=inputs,
            earlier={name: self._runs[name] for name in earlier},
            files=list(checks),
            checks=checks,
            boot=boot(),
            products=sorted(context.products),
            failed_jobs=context.failed_jobs,
            exact=exact,
        ).write(self.workspace, context.stage)
        self.checksums.finished(context.store)

    @contextmanager
    def _explaining_failure(self, name: str) -> Iterator[None]:
        """Turn any unforeseen exception into a `StageError` that says what to do."""
        try:
            yield
        except Exception as error:
            log.debug("%s: failed", name, exc_info=True)
            if isinstance(error, LensblendError):
                raise
            if isinstance(error, MemoryError):
                raise StageError(f"{name} ran out of memory. Use fewer --jobs, or a window in [target].") from error
            raise StageError(
                f"{name} failed unexpectedly ({type(error).__name__}: {error}). Run again to resume. If it fails "
                f"again, please report it, with {self.workspace.root / LOG}."
            ) from error

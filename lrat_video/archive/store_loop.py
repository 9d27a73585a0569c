"""Store whatever a folder of .lrat files lacks of some recordings.

A *recording* is the content that one or more input files share, and its *clip* is what is read to store it.
``run.py`` (``archive``) and ``mirror/update.py`` (``compress`` on a tree) pass hashed recordings to
``StoreLoop.store_missing``. Each round of that loop takes four steps:

1. Open the recordings that need storing, and find their cameras and times (``plan.py``).
2. Ask the verifier for a *verdict* on each: how much of it is stored already, perhaps from a cut or damaged
   copy (``verify/verifier.py``). ``compress`` does this only with ``--join``, and not for an excerpt or a
   folder of pictures.
3. Group what is missing into .lrat files (``plan.py``), and write those (``store.py``).
4. Only in ``archive``, ask the verifier again, which reads the new files back.

A recording needs a further round in three cases:

* It may be a smaller copy of another new recording, and so has waited until that one was stored.
* The .lrat file that seemed to hold it has turned out damaged.
* In ``archive``, its frames change their size. A .lrat file takes only one size.

A *stored segment* is the run of frames in a .lrat file that was made from one input file.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..base.clip import Region
from ..base.errors import LratError, SoundOnlyError, explain
from ..jobs.ignored_regions import idle_region_warnings
from ..jobs.request import CompressRequest
from ..report.results.files import CompressResult
from .plan import (
    CameraTimeResolver,
    OpenedClip,
    OutputPathAllocator,
    group_into_files,
    lrat_name_for,
    probe_clip,
    without_smaller_copies,
)
from .recording_state import RecordingState
from .store import ClipToStore, StoreTask, log_failure, store_all
from .streams.kept_tails import assign_kept_tails
from .verify.verifier import VerificationQuery, Verifier


class StoreOptions(NamedTuple):
    """How recordings are stored.

    Attributes:
        request: How to compress them. If its ``stores_once`` is false, even a copy gets a file of its own.
        join_seconds: A .lrat file joins a camera's recordings for up to this long. 0 gives each a file.
        is_for_deletion: True for ``archive``, whose originals are to be deleted. New files are then read
            back, get names that suit any disk, and never fill it. Numbered recordings whose times were lost
            are not joined.
        resume: Carry on from the part files of an interrupted run.
        force: A file that is chosen as an output may exist, and is then written again.
        report: A folder for a report on each file that is written.
        is_dry_run: Only plan. Nothing is written.
    """

    request: CompressRequest
    join_seconds: float
    is_for_deletion: bool
    resume: bool
    force: bool = False
    report: Path | None = None
    is_dry_run: bool = False


class FilePlan(NamedTuple):
    """A .lrat file to write: its clips in order, the recording that each is of, and its path."""

    clips: list[ClipToStore]
    recordings: list[RecordingState]
    output: Path

    @classmethod
    def for_clips(
        cls, clips: list[ClipToStore], by_path: dict[str, RecordingState], output: Path
    ) -> "FilePlan":
        """Return the plan for these clips. ``by_path`` is what ``recordings_by_path`` gives."""
        return cls(clips, [by_path[clip.path] for clip in clips], output)


class StoreLoop:
    """Opens, judges, groups and stores the recordings of one run. The outcome is in each ``RecordingState``.

    It works on the verifier's catalogue, streams and task runner.

    Attributes:
        resolver: Gives recordings their cameras and times.
        written_files: The result of each .lrat file that was written.
        planned_files: The files that a dry run would write.
    """

    def __init__(self, options: StoreOptions, verifier: Verifier, resolver: CameraTimeResolver) -> None:
        self.options = options
        self.verifier = verifier
        self.resolver = resolver
        self.output_paths = OutputPathAllocator(verifier.catalogue.root, is_portable=options.is_for_deletion)
        self.written_files: list[CompressResult] = []
        self.planned_files: list[Path] = []

    def store_missing(
        self, recordings: list[RecordingState], choose_output: Callable[[RecordingState], Path] | None = None
    ) -> None:
        """Store what is missing of these recordings, in as many rounds as that takes.

        ``choose_output`` returns the path of a file that starts with some recording. By default that is the
        first free name that fits it.
        """
        while pending := [recording for recording in recordings if recording.needs_storing]:
            self.open(pending)
            # An opened recording has a fingerprint, which may show that a copy of it is stored already.
            self.update_verdicts([recording for recording in pending if self._is_worth_comparing(recording)])
            missing = [recording for recording in pending if recording.needs_storing]
            written = self.write(self._plan_files(missing, choose_output or self.reserve_output))
            if self.options.is_for_deletion:
                self.update_verdicts(written)
            self._update_verdicts_after_damage(recordings)

        request = self.options.request
        if request.ignore and not request.selection.roi:
            clips = [
                (file["camera"], Region(0, 0, file["width"], file["height"])) for file in self.written_files
            ]
            for text in idle_region_warnings(request.ignore, clips):
                self.resolver.warn(text)

    def open(self, recordings: list[RecordingState]) -> None:
        """Open the recordings that are not yet open, and set the ``placed_clip`` or the ``error`` of each."""
        opened_clips: dict[RecordingState, OpenedClip] = {}
        unopened = [recording for recording in recordings if not recording.placed_clip]
        for number, recording in enumerate(unopened):
            self.verifier.progress("Opening new recordings", number, len(unopened))
            link = self.verifier.streams.link_for(recording.copies[0].entry)
            clip = _clip_of(recording)._replace(link=link)
            try:
                opened_clips[recording] = probe_clip(clip, self.options.request)
            except LratError as error:
                recording.error = explain(error)
                # HLS recorders write sound to files of its own. ``archive`` and ``compress --join`` pass over
                # those, and report no failure.
                recording.is_sound_only = (
                    isinstance(error, SoundOnlyError) and self.options.request.stores_once
                )
                if not recording.is_sound_only:
                    log_failure(clip.path, recording.error)

        placed_clips = self.resolver.place_clips(list(opened_clips.values()))
        for recording, placed in zip(opened_clips, placed_clips, strict=True):
            recording.placed_clip = placed

    def update_verdicts(self, recordings: list[RecordingState]) -> None:
        """Ask the verifier about these recordings, and set their ``stored_segments`` and ``verdict``."""
        queries = [
            VerificationQuery(
                recording.copies[0], recording.placed_clip.fingerprint if recording.placed_clip else None
            )
            for recording in recordings
        ]
        for recording, result in zip(recordings, self.verifier.verify(queries), strict=True):
            recording.stored_segments = result.stored_segments
            recording.verdict = result.verdict

    def reserve_output(self, first: RecordingState) -> Path:
        """Return a free path for a .lrat file that starts with this recording."""
        return self.output_paths.reserve(_clip_of(first).target)

    def write(self, plans: list[FilePlan]) -> list[RecordingState]:
        """Write these files, and return the recordings that were stored. One that fails gets an ``error``.

        A dry run only adds the files to ``planned_files``, and returns no recording.
        """
        for plan in plans:
            for recording in plan.recordings:
                recording.mark_planned(plan.output)
        if self.options.is_dry_run:
            self.planned_files += [plan.output for plan in plans]
            return []

        tasks = list(map(self._task_for, plans))
        results = store_all(tasks, self.verifier.task_runner, self.verifier.catalogue, self.verifier.progress)
        for plan, result in zip(plans, results, strict=True):
            if result.file:
                self.written_files.append(result.file)
            for number, error in result.errors.items():
                plan.recordings[number].error = error
        return [recording for plan in plans for recording in plan.recordings if not recording.error]

    def _is_worth_comparing(self, recording: RecordingState) -> bool:
        """Whether to look for stored copies of a recording. Excerpts and folders cannot be compared."""
        request = self.options.request
        is_one_whole_file = not request.is_excerpt and not recording.is_folder
        return recording.placed_clip is not None and request.stores_once and is_one_whole_file

    def _plan_files(
        self, recordings: list[RecordingState], choose_output: Callable[[RecordingState], Path]
    ) -> list[FilePlan]:
        """Group what is missing of these opened recordings into files. Smaller copies wait for a round."""
        stores_once = self.options.request.stores_once
        missing_parts = [
            recording.placed_clip.missing_part(recording.verdict)
            for recording in recordings
            if recording.placed_clip
        ]
        if stores_once:
            missing_parts = without_smaller_copies(missing_parts)
        groups = group_into_files(
            missing_parts, self.options.join_seconds, takes_series=not self.options.is_for_deletion
        )
        if stores_once:
            # Also store the last packets of a clip, if the recorder's next file may need them to decode.
            groups = assign_kept_tails(groups, self.verifier.streams.series)

        by_path = recordings_by_path(recordings)
        return [FilePlan.for_clips(clips, by_path, choose_output(by_path[clips[0].path])) for clips in groups]

    def _task_for(self, plan: FilePlan) -> StoreTask:
        """Return the task that writes a file. The reports' folder mirrors the folder of .lrat files."""
        report = None
        if self.options.report:
            name = plan.output.relative_to(self.verifier.catalogue.root)
            report = self.options.report / name.with_suffix("")
        return StoreTask(
            clips=plan.clips,
            output=plan.output,
            request=self.options.request,
            resume=self.options.resume,
            report=report,
            force=self.options.force,
            keeps_reserve=self.options.is_for_deletion,
        )

    def _update_verdicts_after_damage(self, recordings: list[RecordingState]) -> None:
        """Ask again about each recording whose verdict rests on a .lrat file that has turned out damaged."""
        while outdated := [
            recording
            for recording in recordings
            if any(stored.file in self.verifier.damaged_files for stored in recording.stored_segments)
        ]:
            self.update_verdicts(outdated)


def recordings_by_path(recordings: list[RecordingState]) -> dict[str, RecordingState]:
    """Return the recordings by the paths of their clips."""
    return {_clip_of(recording).path: recording for recording in recordings}


def _clip_of(recording: RecordingState) -> ClipToStore:
    """Return a recording's clip. Unless the caller chose one, it is the first of the recording's copies."""
    entry = recording.copies[0].entry
    return recording.clip or ClipToStore(source=entry.path, name=entry.name, target=lrat_name_for(entry.name))

"""Decide what becomes of each input of ``compress`` on many clips, and make the rows that tell of it.

``compress_tree.py`` calls this with the hashed inputs: videos, or folders of pictures. By default the output
is a *plain mirror*, which gives every input a .lrat file under its own name. With ``--join``, a camera's
consecutive recordings share a file. Each is then stored once, and the names of its copies are recorded.

New inputs go to ``store_loop.py``. An input that the output folder holds already is skipped, with two
exceptions:

* With ``--force``, its .lrat file is written again.
* Without it, a plain mirror reports a failure if that file was made with other settings.

Both apply only if the file could be written again with no loss. This run must have all the inputs that it was
made of, none of them may have frames in another file, and they must still belong in one file.

An *input* is what the user gave, its *clip* is what is read of it, and its *recording* is the record in which
``store_loop.py`` tracks it. A *segment* is the run of frames that a .lrat file holds of one input.
"""

import logging
import math
from collections import defaultdict
from pathlib import Path

from ...jobs.compress import build_compress_result
from ...jobs.compression.overwrite import AvailableInput, can_be_recreated, stores_a_tail
from ...jobs.request import CompressRequest
from ...report.results.files import CompressFailure, CompressResult
from ..duplicates import group_by_content, record_copy_names
from ..identity import recording_key
from ..plan import group_into_files
from ..recording_state import RecordingState
from ..rules import Coverage, reason_to_withhold
from ..store import ClipToStore, log_failure
from ..store_loop import FilePlan, StoreLoop, recordings_by_path
from ..streams.kept_tails import assign_kept_tails
from .inputs import MirrorInput, StoredInputFinder

# The note on a skipped file that is in format 1.
_FORMAT_1_NOTE = (
    "The file was made by version 0.1, which keeps no sound and may smear a passer-by; --force makes it anew."
)

log = logging.getLogger(__name__)


class MirrorRows:
    """The rows of one run: one for each .lrat file that was written or skipped, and each clip that failed."""

    def __init__(self, folder: Path, request: CompressRequest) -> None:
        self._folder = folder
        self._request = request
        self._rows: list[CompressResult | CompressFailure] = []
        # The .lrat files that have a row.
        self._reported_files: set[str] = set()

    def add_written(self, file: CompressResult) -> None:
        """Add the row of a .lrat file that this run wrote."""
        self._rows.append({**file, "status": "done"})
        self._reported_files.add(file["output"])

    def add_skipped(self, clip: ClipToStore, file: str) -> None:
        """Add the row of a .lrat file that holds this clip already. A file has one row for all its inputs."""
        if file not in self._reported_files:
            self._reported_files.add(file)
            row = build_compress_result(clip.path, Path(file), self._request)
            notes = row["notes"] if row["format_version"] != 1 else [_FORMAT_1_NOTE]
            self._rows.append({**row, "status": "skipped", "notes": notes})

    def add_failure(self, clip: ClipToStore, error: str, output: Path | None = None) -> None:
        """Add the row of a clip that failed. ``output`` is the file that was chosen for it, if any was."""
        output = output or self._folder / clip.target
        self._rows.append({"input": clip.path, "output": str(output), "status": "failed", "error": error})

    def report_failure(self, clip: ClipToStore, error: str) -> None:
        """Log a clip's error, and add its row."""
        log_failure(clip.path, error)
        self.add_failure(clip, error)

    def in_order_of(self, clips: list[ClipToStore]) -> list[CompressResult | CompressFailure]:
        """Return the rows in the order of these clips."""
        order = {clip.path: number for number, clip in enumerate(clips)}
        return sorted(self._rows, key=lambda row: order.get(row["input"], len(order)))


class MirrorUpdate:
    """Skips, rewrites or stores each input of one run. Call ``update`` once."""

    def __init__(self, store_loop: StoreLoop, rows: MirrorRows) -> None:
        self.store_loop = store_loop
        self.rows = rows
        self.options = store_loop.options
        self.catalogue = store_loop.verifier.catalogue
        self.segment_finder = store_loop.verifier.segment_finder
        self.streams = store_loop.verifier.streams
        # Each recording that has been given to the loop, and the input that it stands for.
        self._inputs: dict[RecordingState, MirrorInput] = {}

    def update(self, inputs: list[MirrorInput]) -> None:
        """Deal with every input, and add the rows."""
        # Separate the new inputs from the stored ones. Those are keyed by .lrat file, and then first frame.
        input_finder = StoredInputFinder(
            self.catalogue, self.segment_finder, self.streams, self.options.request, self.options.force
        )
        stored_inputs: dict[str, dict[int, MirrorInput]] = defaultdict(dict)
        new_inputs: list[MirrorInput] = []
        for source in inputs:
            for stored, part in input_finder.locate_parts(source):
                if stored:
                    stored_inputs[stored.file].setdefault(stored.segment.first_frame, part)
                else:
                    new_inputs.append(part)

        rewrites = []
        for file, by_first_frame in stored_inputs.items():
            rewrites += self._rewrite_or_skip(file, by_first_frame)
        self.store_loop.write(rewrites)

        if self.options.join_seconds:
            new_recordings = self._store_once(new_inputs, inputs)
        else:
            new_recordings = self._recordings_of(new_inputs)
            self.store_loop.store_missing(new_recordings, self._output_in_plain_mirror)
        self._add_rows(new_recordings)

    def _recordings_of(self, inputs: list[MirrorInput]) -> list[RecordingState]:
        """Return a ``RecordingState`` for each input, as ``StoreLoop`` takes, and note which is whose."""
        recordings = [RecordingState(source.originals[:1], clip=source.clip) for source in inputs]
        self._inputs.update(zip(recordings, inputs, strict=True))
        return recordings

    def _as_available_input(self, source: MirrorInput) -> AvailableInput:
        """Return an input in the form that ``can_be_recreated`` takes."""
        link = self.streams.link_for(source.originals[0].entry)
        return AvailableInput(source.clip.path, source.content, link)

    # Inputs that are stored already

    def _rewrite_or_skip(self, file: str, by_first_frame: dict[int, MirrorInput]) -> list[FilePlan]:
        """Return a list with one plan if a .lrat file is to be written again, and otherwise an empty list.

        ``by_first_frame`` has the inputs that the file holds. It is written again only with ``--force``, and
        only from all that it was made of, in the same order. Otherwise it gets a row, skipped or failed.
        """
        inputs = [by_first_frame[first_frame] for first_frame in sorted(by_first_frame)]
        stored_segments = self.catalogue.segments_in_file(file)
        has_other_settings = (
            not self.options.join_seconds
            and stored_segments[0].settings_checksum != self.options.request.checksum
        )
        holds_whole_inputs = all(stored.segment.skipped_seconds is None for stored in stored_segments)
        should_and_can_rewrite = (
            (self.options.force or has_other_settings)
            and holds_whole_inputs
            and not any(map(self._is_stored_in_parts, inputs))
            and can_be_recreated(Path(file), list(map(self._as_available_input, inputs)))
        )
        if should_and_can_rewrite and self.options.force:
            return self._plan_rewrite(file, inputs)

        if should_and_can_rewrite:
            self.rows.report_failure(
                inputs[0].clip, f"{file} exists, made with other settings; add --force to write it again."
            )
        else:
            if self.options.force:
                log.warning("%s is left as it is, as it cannot be made again from these inputs alone.", file)
            self.rows.add_skipped(inputs[0].clip, file)
        return []

    def _is_stored_in_parts(self, source: MirrorInput) -> bool:
        """Whether some of an input's frames were added later. Writing it again would store those twice."""
        stored_segments = self.catalogue.segments_with_content(source.originals[0].content)
        return any(stored.segment.skipped_seconds is not None for stored in stored_segments)

    def _plan_rewrite(self, file: str, inputs: list[MirrorInput]) -> list[FilePlan]:
        """Return a plan to write a file again from these inputs, or none if they do not make one group.

        What an older version joined may not belong together. Such a file is left as it is.
        """
        recordings = self._recordings_of(inputs)
        self.store_loop.open(recordings)
        placed_clips = [recording.placed_clip for recording in recordings if recording.placed_clip]
        groups = group_into_files(placed_clips, math.inf, takes_series=True)
        if len(groups) == 1 and len(groups[0]) == len(inputs):
            has_a_tail = any(stored.segment.tail_offset for stored in self.catalogue.segments_in_file(file))
            if self.options.join_seconds or has_a_tail:
                groups = assign_kept_tails(groups, self.streams.series)
            return [FilePlan.for_clips(groups[0], recordings_by_path(recordings), Path(file))]
        if len(groups) > 1:
            log.warning("%s is left as it is, as its inputs would not be joined now; use a new folder.", file)
            self.rows.add_skipped(inputs[0].clip, file)
        return []

    # New inputs

    def _store_once(self, new_inputs: list[MirrorInput], inputs: list[MirrorInput]) -> list[RecordingState]:
        """Store each new recording once, for ``--join``, and return the recordings of the new inputs.

        ``inputs`` has all of the run's inputs, new or stored. Of those with one content, the file that seems
        to be the recorder's own is stored, and only the names of the others are recorded.
        """
        same_content = group_by_content([source.originals[0] for source in inputs if not source.is_folder])
        later_copies = {copy for copies in same_content for copy in copies[1:]}
        distinct: dict[tuple[object, ...], MirrorInput] = {}
        for source in new_inputs:
            if source.originals[0] not in later_copies:
                distinct.setdefault(tuple(map(recording_key, source.originals)), source)

        recordings = self._recordings_of(list(distinct.values()))
        self.store_loop.store_missing(recordings)
        errors = record_copy_names(
            (copies, self.segment_finder.segments_made_of(copies[0])) for copies in same_content
        )
        for error in errors.values():
            log.warning("%s", error)
        return recordings

    def _output_in_plain_mirror(self, recording: RecordingState) -> Path:
        """Return the path for an input's file. If its own name is taken, it gets a number.

        With ``--force``, the file that has the name is written over instead, if it is no .lrat file, or if
        this input alone can make it again, as when it is a damaged file of this input. One that stores the
        end of a stream stays, as the new file would not have that.
        """
        source = self._inputs[recording]
        preferred = self.store_loop.output_paths.preferred_path(source.clip.target)
        may_overwrite = (
            self.options.force
            and preferred.is_file()
            and can_be_recreated(preferred, [self._as_available_input(source)])
            and not stores_a_tail(preferred)
        )
        return preferred if may_overwrite else self.store_loop.reserve_output(recording)

    # The outcome

    def _add_rows(self, new_recordings: list[RecordingState]) -> None:
        """Add the rows for all that the loop wrote, failed on, or found to be a copy of something stored."""
        for file in self.store_loop.written_files:
            self.rows.add_written(file)
        for recording, source in self._inputs.items():
            if recording.is_sound_only:
                log.warning("%s has sound but no video, so it is left alone.", source.clip.path)
            elif recording.error:
                self.rows.add_failure(source.clip, recording.error, recording.output)

        for recording in new_recordings:
            if recording.output or recording.error:
                continue
            clip = self._inputs[recording].clip
            if recording.verdict.coverage is Coverage.FULL:
                self.rows.add_skipped(clip, recording.stored_segments[0].file)
            else:  # The comparison with a stored copy failed.
                self.rows.report_failure(clip, reason_to_withhold(recording.verdict, accepted_losses=()))

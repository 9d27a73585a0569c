"""Record in a .lrat file what it was made from: each original's name, time and content, and its extras.

``pipeline.py`` calls ``write_origins`` after the last chunk. Each input file or folder (an *original*, and a
*part* of the joined source) gets a ``Segment``. From the segments, the archive tells which originals it
holds, and ``decompress --split`` writes each as a file of its own. The inputs' warnings are stored as notes.

*Extras* are an original's bytes that are neither pictures nor tracks. Its *tail* is its last packets, which
the next file of the same stream may need in order to decode. The tail is stored only if the part's link to
that stream asks for it. An *excerpt*, a region or some frames of an original, gets neither extras nor tail.
"""

from collections.abc import Iterator

from ...base.content_hash import hash_files, prefix_checksums
from ...base.errors import errors_blaming_input
from ...codec.container.origins import NO_CONTENT, Origins, PacketPrefix, Segment
from ...codec.container.writer import ContainerWriter
from ...media.bitstream.continuity import StreamLink, TailRetention
from ...media.read.joined import JoinedSource
from ...media.read.missing_frames import MissingFramesSource
from ...media.read.source import Source
from ...recorders.attribution import attribute_single_file
from ...recorders.records import Doubt
from ..request import CompressRequest
from ..stream_tails import write_tail


def write_origins(
    writer: ContainerWriter, source: JoinedSource, names: list[str], request: CompressRequest
) -> Origins:
    """Write the originals' extras and tails, and return their record, for ``writer.finish`` to store.

    The source must have been read to its end. ``names`` has a name for each part, or is empty for an array.
    It raises if an input has changed since it was opened.
    """
    segments: list[Segment] = []
    notes: list[str] = []
    for name, part, frame_count, packet_counts in zip(
        names, source.parts, source.frame_counts, source.packet_counts, strict=False
    ):
        # An original may be spread over several .lrat files. A remainder has those of its frames that the
        # other files lack. ``is_first_part`` says that frames of another size were skipped here, for a
        # remainder to store.
        is_remainder = isinstance(part, MissingFramesSource)
        segment = Segment(
            name=name,
            recorded=part.recorded,
            first_frame=segments[-1].span.stop if segments else 0,
            frames=frame_count,
            content=part.content,
            modified=round(part.modified(number=0), ndigits=3),
            first_frame_hash=part.first_frame_hash,
            track_packet_counts=tuple(packet_counts),
            skipped_seconds=float(part.start_seconds) if is_remainder or part.has_skipped_frames else None,
            is_first_part=part.has_skipped_frames and not is_remainder,
            had_lead_in=part.read_options.link.has_pictures,
            closed_jumps=Doubt.JUMP in part.attribution.doubts,
            is_excerpt=request.is_excerpt,
            is_picture=bool(part.picture_frame_counts) and not part.is_folder,
            has_hidden_frames=request.hidden,
            covers_copies=request.stores_once,
        )
        if part.is_folder and not request.is_excerpt:
            segment = segment._replace(pictures=tuple(_picture_segments(writer, part, segment)))
        elif not request.is_excerpt:
            segment = segment._replace(
                extras_offset=_write_extras(writer, part, file_number=0, span=segment.span)
            )

        with errors_blaming_input(part.name):
            # The checksums of its first bytes and packets let a later run recognise a copy that is cut short
            # or has grown. A picture, or a video whose first frame is blank, has no ``first_frame_hash``.
            needs_checksums = request.stores_once and part.first_frame_hash
            checksums = prefix_checksums(part.files[0]) if needs_checksums else ()
            segment = segment._replace(
                is_damaged=part.is_damaged,
                prefix_checksums=checksums,
                first_packets=_first_packets(part) if request.stores_once else None,
                tail_offset=write_tail(writer, part.name, _link_for_tail(part, request), segment.span),
            )
            segments.append(segment)
            part.check_unchanged()
        # The file's bytes must not depend on where the input is, so its path is taken out of the notes.
        notes += [note.replace(part.name, name) for note in part.notes]
    return Origins(segments, list(dict.fromkeys(notes)))


def _link_for_tail(part: Source, request: CompressRequest) -> StreamLink:
    """Return a part's link, asking for no more of its tail than suits the request."""
    link = part.read_options.link
    if request.is_excerpt:  # A tail would hold what the user has left out.
        return link._replace(kept_tail=TailRetention.NOTHING)
    if request.size and link.kept_tail is TailRetention.PICTURES_IF_SMALL:  # Its bytes would cost quality.
        return link._replace(kept_tail=TailRetention.PARAMETER_SETS)
    return link


def _first_packets(part: Source) -> PacketPrefix | None:
    """Return the count and the hash of all but the last video packet, which may not have been finished."""
    digests = part.packet_digests[:-1]  # Each covers all the packets up to its own.
    return PacketPrefix(len(digests), digests[-1]) if digests else None


def _picture_segments(writer: ContainerWriter, part: Source, folder: Segment) -> Iterator[Segment]:
    """Yield a segment for each file in a folder of images, and write its extras.

    The pictures are hashed only if the folder ``covers_copies``, as in an archive. There each must be
    recognised by itself, because a recorder adds and deletes them one by one.
    """
    first_frame = folder.first_frame
    rules = part.read_options.rules._replace(machine_zone=part.attribution.zone)
    for number, (path, frame_count) in enumerate(zip(part.files, part.picture_frame_counts, strict=True)):
        with errors_blaming_input(part.name):
            content = hash_files(path) if folder.covers_copies else NO_CONTENT
        yield Segment(
            name=f"{folder.name}/{path.name}",
            recorded=attribute_single_file(part.file_metadata(folder.name, number), rules).start,
            first_frame=first_frame,
            frames=frame_count,
            content=content,
            modified=part.modified(number),
            extras_offset=_write_extras(writer, part, number, span=range(0)),
        )
        first_frame += frame_count


def _write_extras(writer: ContainerWriter, part: Source, file_number: int, span: range) -> int:
    """Write the extras of one of a part's files, and return their offset, or 0 if it has none.

    ``span`` has the frames whose stored packets may hold some of those bytes already.
    """
    with errors_blaming_input(part.name):
        extras = part.extras(file_number)
    return writer.add_extras(extras, span)

"""What a file says of its originals: their names, times and contents, and their extras."""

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
    """Once the source has been read. Writes the extras, and returns the rest."""
    segments, notes = list[Segment](), list[str]()
    for name, part, count, packets in zip(
        names, source.parts, source.frame_counts, source.packet_counts, strict=False
    ):
        is_a_rest = isinstance(part, MissingFramesSource)
        segment = Segment(
            name=name,
            recorded=part.recorded,
            first_frame=segments[-1].span.stop if segments else 0,
            frames=count,
            content=part.content,
            modified=round(part.modified(0), 3),
            first_frame_hash=part.first_frame_hash,
            track_packet_counts=tuple(packets),
            skipped_seconds=float(part.start_seconds) if is_a_rest or part.has_skipped_frames else None,
            is_first_part=part.has_skipped_frames and not is_a_rest,
            had_lead_in=part.read_options.link.has_pictures,
            closed_jumps=Doubt.JUMP in part.placing.doubts,
            is_excerpt=request.is_excerpt,
            is_picture=bool(part.picture_frame_counts) and not part.is_folder,
            has_hidden_frames=request.hidden,
            covers_copies=request.stores_once,
        )
        if part.is_folder and not request.is_excerpt:
            segment = segment._replace(pictures=tuple(_pictures(writer, part, segment)))
        elif not request.is_excerpt:
            segment = segment._replace(extras_offset=_write_extras(writer, part, 0, segment.span))
        with errors_blaming_input(part.name):
            checks = prefix_checksums(part.files[0]) if request.stores_once and part.first_frame_hash else ()
            segment = segment._replace(
                is_damaged=part.is_damaged,
                prefix_checksums=checks,
                first_packets=_first_packets(part) if request.stores_once else None,
                tail_offset=write_tail(writer, part.name, _link_for_tail(part, request), segment.span),
            )
            segments.append(segment)
            part.check_unchanged()
        # The bytes must not depend on where the input is.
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
    finished = part.packet_digests[:-1]
    return PacketPrefix(len(finished), finished[-1]) if finished else None


def _pictures(writer: ContainerWriter, part: Source, folder: Segment) -> Iterator[Segment]:
    """A checksum for each is worth its bytes only where pictures come and go one by one."""
    first, rules = folder.first_frame, part.read_options.rules._replace(machine_zone=part.placing.zone)
    for number, (path, frames) in enumerate(zip(part.files, part.picture_frame_counts, strict=True)):
        with errors_blaming_input(part.name):
            content = hash_files(path) if folder.covers_copies else NO_CONTENT
        yield Segment(
            name=f"{folder.name}/{path.name}",
            recorded=attribute_single_file(part.file_metadata(folder.name, number), rules).start,
            first_frame=first,
            frames=frames,
            content=content,
            modified=part.modified(number),
            extras_offset=_write_extras(writer, part, number, range(0)),
        )
        first += frames


def _write_extras(writer: ContainerWriter, part: Source, number: int, span: range) -> int:
    with errors_blaming_input(part.name):
        extras = part.extras(number)
    return writer.add_extras(extras, span)

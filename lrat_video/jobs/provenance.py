"""What a file says of its originals: their names, times and contents, and their extras."""

from collections.abc import Iterator

from ..base.content import content_of, first_checks
from ..base.errors import blaming
from ..codec.container.origins import NO_CONTENT, Origins, PacketPrefix, Segment
from ..codec.container.writer import Writer
from ..media.joined import Joined
from ..media.rest import RestSource
from ..media.source import Source
from ..recorders.placing import place_alone
from ..recorders.records import Doubt
from .request import Request
from .tails import write_tail


def write_origins(writer: Writer, source: Joined, names: list[str], request: Request) -> Origins:
    """Once the source has been read. Writes the extras, and returns the rest."""
    segments, notes = list[Segment](), list[str]()
    for name, part, count, packets in zip(
        names, source.parts, source.counts, source.packet_counts, strict=False
    ):
        is_a_rest = isinstance(part, RestSource)
        segment = Segment(
            name=name,
            recorded=part.recorded,
            first=segments[-1].span.stop if segments else 0,
            frames=count,
            content=part.content,
            modified=round(part.modified(0), 3),
            opening=part.opening,
            packets=tuple(packets),
            since=float(part.since) if is_a_rest or part.has_skipped_frames else None,
            is_first_part=part.has_skipped_frames and not is_a_rest,
            had_lead_in=part.reading.link.has_pictures,
            closed_jumps=Doubt.JUMP in part.placing.doubts,
            is_excerpt=request.is_excerpt,
            is_picture=bool(part.frames_of_pictures) and not part.is_folder,
            shows_hidden=request.hidden,
            covers_copies=request.stores_once,
        )
        if part.is_folder and not request.is_excerpt:
            segment = segment._replace(pictures=tuple(_pictures(writer, part, segment)))
        elif not request.is_excerpt:
            segment = segment._replace(extras=_write_extras(writer, part, 0, segment.span))
        with blaming(part.name):
            checks = first_checks(part.files[0]) if request.stores_once and part.opening else ()
            segment = segment._replace(
                is_damaged=part.is_damaged,
                first_checks=checks,
                first_packets=_first_packets(part) if request.stores_once else None,
                tail=write_tail(writer, part.name, part.reading.link, segment.span),
            )
            segments.append(segment)
            part.check_unchanged()
        # The bytes must not depend on where the input is.
        notes += [note.replace(part.name, name) for note in part.notes]
    return Origins(segments, list(dict.fromkeys(notes)))


def _first_packets(part: Source) -> PacketPrefix | None:
    """Return the count and the hash of all but the last video packet, which may not have been finished."""
    finished = part.packet_digests[:-1]
    return PacketPrefix(len(finished), finished[-1]) if finished else None


def _pictures(writer: Writer, part: Source, folder: Segment) -> Iterator[Segment]:
    """A checksum for each is worth its bytes only where pictures come and go one by one."""
    first, rules = folder.first, part.reading.rules._replace(local=part.placing.zone)
    for number, (path, frames) in enumerate(zip(part.files, part.frames_of_pictures, strict=True)):
        with blaming(part.name):
            content = content_of(path) if folder.covers_copies else NO_CONTENT
        yield Segment(
            name=f"{folder.name}/{path.name}",
            recorded=place_alone(part.sighting(folder.name, number), rules).start,
            first=first,
            frames=frames,
            content=content,
            modified=part.modified(number),
            extras=_write_extras(writer, part, number, range(0)),
        )
        first += frames


def _write_extras(writer: Writer, part: Source, number: int, span: range) -> int:
    with blaming(part.name):
        extras = part.extras(number)
    return writer.add_extras(extras, span)

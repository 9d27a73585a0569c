"""The times that HLS playlists give their segments."""

import pytest

from lrat_video.media.read.playlists import is_continued_in_playlist, playlist_time

PLAYLIST = """#EXTM3U
#EXTINF:2,
undated.ts
#EXTINF:2.5,A title
#EXT-X-PROGRAM-DATE-TIME:2024-05-06T10:00:00.000+0200
https://example.test/live/dated%20one.ts?token=1
#EXTINF:2,
following.ts
#EXT-X-DISCONTINUITY
#EXTINF:2,
after_a_break.ts
#EXT-X-PROGRAM-DATE-TIME:2024-05-06T09:00:00Z
#EXT-X-DISCONTINUITY
#EXTINF:nan,
dated_again.ts
#EXTINF:2,
last.ts
#EXT-X-ENDLIST
"""


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("name", "start", "is_continued"),
    [
        ("undated.ts", None, True),
        ("dated one.ts", "2024-05-06T10:00:00+02:00", True),
        ("following.ts", "2024-05-06T10:00:02.500000+02:00", True),
        ("after_a_break.ts", None, True),
        ("dated_again.ts", "2024-05-06T09:00:00+00:00", True),
        ("last.ts", None, False),
        ("other.ts", None, False),
    ],
)
def test_a_playlist_dates_its_segments(tmp_path, name, start, is_continued, line_end):
    (tmp_path / "index.m3u8").write_text(PLAYLIST, newline=line_end)
    (tmp_path / "broken.m3u8").write_bytes(bytes(range(256)))
    moment = playlist_time(tmp_path / name)
    assert (moment and moment.isoformat()) == start
    assert is_continued_in_playlist(tmp_path / name) == is_continued

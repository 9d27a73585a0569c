"""The header gives back what was put in it."""

from dataclasses import replace

import pytest

from lrat_video.base.clip import FIELD_ORDERS, Region
from lrat_video.base.times import StartTime, TimeZone
from lrat_video.codec.container.header import Header, HeaderMetadata
from lrat_video.codec.container.reader import Container

UNDATED = HeaderMetadata()
DATED_IN_UTC = HeaderMetadata(recorded=StartTime(1e9, "tags"), zone=TimeZone((), (0,)))
WITH_IGNORED_REGIONS = HeaderMetadata(ignored=(Region(0, 0, 16, 32), Region(200, 5, 1, 1)))


@pytest.mark.parametrize("metadata", [UNDATED, DATED_IN_UTC, WITH_IGNORED_REGIONS])
@pytest.mark.parametrize("field_order", FIELD_ORDERS)
def test_the_field_order_is_kept_with_or_without_a_date(three_chunks, field_order, metadata):
    header = Container(three_chunks).header
    header = header._replace(clip=replace(header.clip, field_order=field_order), metadata=metadata)
    assert Header.unpack(header.pack()) == header

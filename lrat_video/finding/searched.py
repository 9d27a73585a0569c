"""A clip that can be searched. Its activity is read only when it is needed."""

from typing import Any, NamedTuple

from ..archive.summaries import FileSummary
from ..base.activity import Activity
from ..base.clip import ClipFormat, Region
from ..base.zones import TimeZone
from ..scene.visits import region_occupancy_bits


class SearchableClip(NamedTuple):
    """``source`` is what its frames are read from again, if that is not its name."""

    name: str
    clip: ClipFormat
    recorded: float | None
    duration: float
    activity_index: Activity | FileSummary
    camera: str
    zone: TimeZone
    source: Any = None

    @classmethod
    def from_decoded(cls, source: Any, activity: Activity, camera: str) -> "SearchableClip":
        recorded = source.recorded and source.recorded.seconds
        duration = float(activity.time_keys[-1, 1] * source.format.tick)
        return cls(
            source.name, source.format, recorded, duration, activity, camera, source.placing.zone, source
        )

    @classmethod
    def from_summary(cls, name: str, summary: FileSummary, camera: str) -> "SearchableClip":
        """Of a file that has an activity index."""
        header = summary.header
        return cls(
            name, header.clip, summary.start, summary.duration, summary, camera, header.metadata.display_zone
        )

    @property
    def frame_region(self) -> Region:
        return Region(0, 0, self.clip.width, self.clip.height)

    def activity(self) -> Activity:
        return (
            self.activity_index
            if isinstance(self.activity_index, Activity)
            else self.activity_index.read_activity(self.name)
        )

    def may_have_objects(self, region: Region | None) -> bool:
        if isinstance(self.activity_index, Activity) or self.activity_index.visited_mask is None:
            return True
        return bool(
            self.activity_index.visited_mask
            and (
                not region
                or self.activity_index.visited_mask & region_occupancy_bits(region, self.frame_region)
            )
        )

"""A clip that can be searched. Its activity is read only when it is needed."""

from typing import Any, NamedTuple

from ..archive.summaries import Summary
from ..base.activity import Activity
from ..base.clip import ClipFormat, Region
from ..base.zones import Zone
from ..scene.visits import places_in


class Searched(NamedTuple):
    """``source`` is what its frames are read from again, if that is not its name."""

    name: str
    clip: ClipFormat
    recorded: float | None
    duration: float
    tracks: Activity | Summary
    camera: str
    zone: Zone
    source: Any = None

    @classmethod
    def decoded(cls, source: Any, activity: Activity, camera: str) -> "Searched":
        recorded = source.recorded and source.recorded.seconds
        duration = float(activity.clock[-1, 1] * source.format.tick)
        return cls(
            source.name, source.format, recorded, duration, activity, camera, source.placing.zone, source
        )

    @classmethod
    def stored(cls, name: str, summary: Summary, camera: str) -> "Searched":
        """Of a file that has an activity index."""
        header = summary.header
        return cls(name, header.clip, summary.start, summary.duration, summary, camera, header.about.clocks)

    @property
    def frame(self) -> Region:
        return Region(0, 0, self.clip.width, self.clip.height)

    def activity(self) -> Activity:
        return self.tracks if isinstance(self.tracks, Activity) else self.tracks.read_activity(self.name)

    def may_have_objects(self, region: Region | None) -> bool:
        if isinstance(self.tracks, Activity) or self.tracks.visited is None:
            return True
        return bool(
            self.tracks.visited and (not region or self.tracks.visited & places_in(region, self.frame))
        )

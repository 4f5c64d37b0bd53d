"""Layered charts as plain Vega-Lite, which is several times quicker to build than Altair's.

They become Altair charts only where a user asks for one.
"""

from dataclasses import dataclass, field
from typing import Any, cast

import altair as alt
from altair.utils.schemapi import debug_mode

Layer = dict[str, Any]


@dataclass
class PlainChart:
    """Layers, and the keys that they share, with the two methods of a chart that figures call."""

    layer: list[Layer]
    shared: dict[str, Any] = field(default_factory=dict)

    def to_dict(self, validate: bool = False) -> dict[str, Any]:
        return {"layer": self.layer, **self.shared}

    def properties(self, **frame: Any) -> alt.LayerChart:
        return layered(*self.layer, **self.shared, **frame)


def layer(mark: dict[str, Any], data: dict[str, Any] | None = None, **channels: Any) -> Layer:
    """A mark with its channels. Without `data` it draws those of the chart."""
    encoding = {name: plain(channel) for name, channel in channels.items()}
    return {"mark": mark, "encoding": encoding} | ({} if data is None else {"data": data})


def plain(channel: Any) -> Any:
    """A channel as plain Vega-Lite, whether it is that already or one of Altair's."""
    if isinstance(channel, list):
        return list(map(plain, channel))
    return channel if isinstance(channel, dict) else channel.to_dict(validate=False)


@debug_mode(False)
def layered(*layers: Any, **properties: Any) -> alt.LayerChart:
    """An Altair chart of layers of either kind."""
    if "data" in properties:
        properties["data"] = {"values": tuple(properties["data"]["values"])}
    charts = [_as_altair(part) if isinstance(part, dict) else part for part in layers]
    return cast(alt.LayerChart, alt.layer(*charts, **properties))


def _as_altair(part: Layer) -> alt.Chart:
    keys: Layer = part | {"encoding": alt.FacetedEncoding(**part["encoding"])}
    return alt.Chart(**keys)

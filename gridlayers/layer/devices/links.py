"""Links: DC lines and converters."""

import cvxpy as cp

from gridlayers.layer.builder import Builder
from gridlayers.layer.devices.dispatchable import add_dispatchable


def add_links(model: Builder) -> None:
    """Add ``link_flow``, measured where it leaves ``bus0``."""
    links = model.grid.links
    if not len(links):
        return
    flow = add_dispatchable(model, links, "link_flow")
    efficiency = model.parameter("link_efficiency", lambda inputs: inputs["link_efficiency"])
    model.inject(links.bus0, -flow)
    model.inject(links.bus1, cp.multiply(efficiency, flow))

"""Links: DC lines and converters, with any number of ports."""

import cvxpy as cp

from gridlayers.layer.builder import Builder, picker
from gridlayers.layer.devices.dispatchable import add_dispatchable


def add_links(model: Builder) -> None:
    """Add ``link_flow``, of which each of a link's buses gets a multiple."""
    links, ports = model.grid.links, model.grid.ports
    if not len(links):
        return
    flow = add_dispatchable(model, links, "link_flow")
    efficiency = model.parameter("link_efficiency", lambda inputs: inputs["link_efficiency"])
    intake = model.parameter("link_intake", lambda inputs: inputs["link_intake"])
    model.inject(links.bus0, -cp.multiply(intake, flow))
    model.inject(links.bus1, cp.multiply(efficiency, flow))
    if len(ports):
        rate = model.parameter("port_efficiency", lambda inputs: inputs["port_efficiency"])
        of_link = picker(links.index(ports.link), len(links))
        model.inject(ports.bus, cp.multiply(rate, of_link(flow)))

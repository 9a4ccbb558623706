"""PyPSA, kept quiet and off the network."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from gridlayers.errors import require


@contextmanager
def quiet_pypsa() -> Iterator[ModuleType]:
    """Import PyPSA and yield it with its log and its check for new releases switched off."""
    root, logger = logging.getLogger(), logging.getLogger("pypsa")
    level, guard = logger.level, logging.NullHandler()
    # Network() calls logging.basicConfig, which leaves the root logger alone if it has a handler.
    root.addHandler(guard)
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning, RuntimeWarning):
                warnings.simplefilter("ignore", category)
            pypsa = require("pypsa", "pypsa")
            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
    finally:
        logger.setLevel(level)
        root.removeHandler(guard)


def component_lists(network: Any) -> dict[str, Any]:
    """Every kind of component that PyPSA knows, empty or not, by a name such as ``"buses"``."""
    components = (network.c[name] for name in sorted(network.all_components))
    return {component.list_name: component for component in components}


def further_ports(columns: Any) -> list[int]:
    """The numbers of the ports from ``bus2`` on, among a table's columns."""
    found = (re.fullmatch(r"bus([2-9]|[1-9]\d+)", str(column)) for column in columns)
    return sorted(int(match[1]) for match in found if match)


def input_attributes(component: Any) -> Any:
    """The rows of PyPSA's attribute table that users set, without the name."""
    table = component.defaults
    return table[table.status.str.startswith("Input") & (table.index != "name")]

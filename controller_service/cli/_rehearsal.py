"""Where and how a simulated DCS must show its tags for a controller file to connect to it."""

from controller_service.config import Config
from controller_service.config.bindings import bindings
from controller_service.simulation.model_plant import node_ids
from controller_service.simulation.signal_tags import DcsWithSignals
from plant_simulators.dcs import Dcs
from plant_simulators.process import Process
from plant_simulators.words import Form

Rehearsal = tuple[Dcs, dict[str, str], dict[str, Form]]


def rehearse(plant: Process, config: Config) -> Rehearsal:
    # Without an enable tag, nobody could turn the switch on.
    enabled = not (config.opcua and config.opcua.enable)
    return DcsWithSignals(plant, config, enabled=enabled), *tags_for(config)


def tags_for(config: Config) -> tuple[dict[str, str], dict[str, Form]]:
    """By the DCS's name for each tag: its node id, and its form if the file gives it as a table."""
    found, marked = bindings(config), config.model_copy(deep=True)
    tables = {}
    for binding in (*found.readings, *found.reports):
        form = Form(binding.index, binding.equals, binding.bit, binding.inverted, binding.otherwise)
        if form != Form():
            # Several keys may share one word, so each is followed through `node_ids` by its place.
            kind, _, rest = binding.place.partition(".")
            name, _, key = rest.rpartition(".")
            table = getattr(marked, kind)[name] if name else marked.opcua
            vars(table)[key], tables[binding.place] = binding.place, form
    forms = {tag: tables[place] for tag, place in node_ids(marked).items() if place in tables}
    return node_ids(config), forms

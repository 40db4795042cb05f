"""OPC UA's 6000 standard nodes take asyncua over a second to build, so the tests' servers copy one set."""

from functools import cache

from asyncua.server.address_space import AddressSpace, AttributeValue, NodeData, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space import fill_address_space


@cache
def _built():
    space = AddressSpace()
    fill_address_space(NodeManagementService(space))
    return [space[node_id] for node_id in space.keys()]  # noqa: SIM118


async def copy_standard_nodes(server, _shelf=None):
    """A write replaces an attribute's value and does not change it, so the values can be shared."""
    for original in _built():
        node = server.aspace[original.nodeid] = NodeData(original.nodeid)
        node.attributes = {key: AttributeValue(each.value) for key, each in original.attributes.items()}
        node.references = list(original.references)

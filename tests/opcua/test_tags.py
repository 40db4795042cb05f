"""Node ids, addresses, and values that must fit a tag's type."""

import math
import struct
import uuid

import pytest
from asyncua import ua
from hypothesis import given
from hypothesis import strategies as st

from controller_service.config import load_config
from controller_service.config.opcua import check_url
from controller_service.errors import InputError
from controller_service.opcua.tags import fit, resolve, spell
from tests.opcua.bench import edited

NAMESPACES = ["http://opcfoundation.org/UA/", "urn:a;b%20", "urn:My%20Server"]


@pytest.mark.parametrize(
    "text",
    [
        'ns=3;s="DB"."Tag"',
        "ns=4;i=27",
        "ns=2;s=0:FIC1601/PID1/PV.CV",
        "ns=6;s=::AsGlobalPV:Var",
        "ns=4;s=|var|Device Name.Application.POU.var",
        "ns=1;s=[Device]Tag;x=1",
        "ns=2;g=72962b91-fa75-4ae6-8d28-b404dc7daf63",
        "ns=2;b=AQID",
        "i=2258",
    ],
)
def test_vendors_ids_mean_what_asyncua_takes_them_for(text):
    assert resolve(text, []) == ua.NodeId.from_string(text)


@pytest.mark.parametrize("index", [0, 1, 2, 7])
@pytest.mark.parametrize("name", ["a;b=c", 27, uuid.UUID(int=5), b"\x00\xff"])
def test_a_printed_id_can_be_pasted(index, name):
    node = ua.NodeId(name, index)
    assert resolve(spell(node, NAMESPACES), NAMESPACES) == node


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("NS=2;s=Tag", "lower case"),
        ("s=Tag;ns=2", "namespace first"),
        ("i=5;ns=2", "namespace first"),
        ("ns=70000;s=Tag", "65535"),
        ("ns=2;i=Tag", "whole number"),
        ("ns=2;i=4294967296", "whole number"),
        ("ns=2;g=Tag", "GUID"),
        ("ns=2;s=Tag ", "spaces"),
        ("ns=2; s=Tag", "plantmpc browse"),
        ("FC1.PV", "plantmpc browse"),
        ("", "plantmpc browse"),
    ],
)
def test_a_misspelt_id_is_refused_at_load(tmp_path, text, cure):
    with pytest.raises(InputError, match=f"mv.damper.node: .*{cure}"):
        load_config(edited(tmp_path, {"ns=2;s=Damper": text}))


@pytest.mark.parametrize(
    "url", ["plc:4840", "http://plc", "opc.tcp://", "opc.tcp://plc:99999", "opc.tcp://a..b"]
)
def test_a_wrong_address_is_refused(url):
    with pytest.raises(ValueError, match="HOST:PORT"):
        check_url(url)


def test_the_port_has_a_default():
    assert check_url("opc.tcp://plc/UA/Server") == "opc.tcp://plc:4840/UA/Server"


@given(st.floats(), st.floats(0, 2), st.floats(0, 2))
def test_a_fitted_value_is_inside_its_window_and_survives_the_wire(value, below, above):
    for kind, code in (
        (ua.VariantType.Float, "f"),
        (ua.VariantType.Int16, "h"),
        (ua.VariantType.Double, "d"),
    ):
        sent = fit(value, kind, value - below, value + above)
        if sent is not None:
            assert math.isfinite(sent)
            assert value - below <= sent <= value + above
            assert struct.unpack(code, struct.pack(code, sent)) == (sent,)
        else:
            assert not (abs(value) < 30_000 and below + above > 1.01)

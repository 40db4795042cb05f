"""A made-up unit of any size, on an OPC UA server of its own."""

from controller_service.cli._rehearsal import tags_for
from controller_service.config import load_config
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.dcs import Dcs
from plant_simulators.server import PlantServer


def write_unit(folder, mvs, cvs, dvs, sample_time="1 min"):
    """Every CV rests at 50, within 40 and 60. The flag `service` masks all but the last."""
    lines = [f'version = 1\nname = "Crude unit"\nsample_time = "{sample_time}"']
    lines.append('[opcua]\nurl = "opc.tcp://127.0.0.1:1"\nsecurity = "none"\ntimeout = "10 min"')
    lines.append('heartbeat = "nsu=urn:plant;s=Heartbeat"\n[flag.service]\nnode = "nsu=urn:plant;s=Service"')
    for i in range(mvs):
        lines.append(
            f'[mv.pumparound_flow_{i}]\ndescription = "Pumparound flow to exchanger {i}"\nunit = "m3/h"'
        )
        lines.append(f'nominal = 1200\nlimits = [1000, 1500]\nnode = "nsu=urn:plant;s=FC{i}.RSP"')
        lines.append(f'readback = "nsu=urn:plant;s=FC{i}.SP"')
    for i in range(cvs):
        lines.append(f'[cv.tray_temperature_{i}]\ndescription = "Temperature on tray {i} of the main column"')
        lines.append('unit = "degC"\nnominal = 50\nlimits = [40, 60]\nengineering_limits = [0, 100]')
        lines.append(f'node = "nsu=urn:plant;s=TI{i}.PV"' + '\nmasked_by = ["service"]' * (i < cvs - 1))
    for i in range(dvs):
        lines.append(
            f'[dv.crude_density_{i}]\nunit = "kg/m3"\nnominal = 850\nnode = "nsu=urn:plant;s=DI{i}.PV"'
        )
    lines.append('[tuning]\nhorizon = "5 min"\n[model]\nkind = "transfer"\ntime_unit = "min"')
    for i in range(cvs):
        lines.append(f"[model.response.tray_temperature_{i}]\npumparound_flow_{i % mvs} = {{ gain = 0.05 }}")
        lines.append(f"crude_density_{i} = {{ gain = 0.1 }}" * (i < dvs))
    file = folder / "controller.toml"
    file.write_text("\n".join(lines))
    return file


def unit_plant(file):
    config = load_config(file)
    dcs = Dcs(ModelPlant(config), enabled=True)
    return PlantServer(dcs, lockstep=True, watchdog=1000, node_ids=tags_for(config)[0])

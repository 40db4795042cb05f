"""The demo's plant, as a process that ends when its standard input does, however the demo ended."""

import asyncio
import json
import logging
import signal
import sys


async def _serve() -> None:
    from plant_simulators.dcs import Dcs
    from plant_simulators.registry import make_plant
    from plant_simulators.server import PlantServer

    dcs = Dcs(make_plant(**json.loads(sys.argv[1])), enabled=True)
    async with PlantServer(dcs, lockstep=True) as server:
        print(server.url, flush=True)
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the controller still has to hand the loops back
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    asyncio.run(_serve())

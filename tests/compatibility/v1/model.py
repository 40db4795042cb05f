"""Mass balances of a paper machine's short circulation. Time is in seconds and the states are in %.

The structure follows Hauge, Slora and Lie (2002). The equations and parameters are ours, not the mill's.
"""

from types import SimpleNamespace


def flows(x, u, d, p):
    """Flows in kg/s, and concentrations in %."""
    headbox = p.headbox_flow * d.speed / 1500
    dose = 1000 * u.retention_aid / headbox  # mg/kg
    effect = dose / (dose + p.half_dose)  # more aid does less and less

    # Thick stock and fresh filler are diluted with white water; the cleaners hold part of it back.
    dilution = headbox - u.thick_stock
    mix = (u.thick_stock * d.stock_filler + 100 * u.filler + dilution * x.white_water_filler) / headbox
    headbox_filler = (1 - p.reject_share) * mix + p.reject_share * x.reject_filler

    # What stays on the wire becomes paper. The rest drains to the tray.
    fibre = (p.fibre_retention + p.fibre_aid * effect) * headbox * x.deculator_fibre / 100
    filler = (p.filler_retention + p.filler_aid * effect) * headbox * headbox_filler / 100
    tray = headbox - (fibre + filler) / p.wire_dryness
    return SimpleNamespace(
        headbox=headbox,
        dilution=dilution,
        mix=mix,
        fibre=fibre,
        filler=filler,
        tray=tray,
        tray_fibre=(headbox * x.deculator_fibre - 100 * fibre) / tray,
        tray_filler=(headbox * headbox_filler - 100 * filler) / tray,
    )


def derivative(x, u, d, p):
    f = flows(x, u, d, p)
    fibre_in = u.thick_stock * (d.stock_consistency - d.stock_filler) + f.dilution * f.tray_fibre
    return {
        "reject_filler": p.reject_share * f.headbox * (f.mix - x.reject_filler) / p.reject_tank,
        "white_water_filler": f.tray * (f.tray_filler - x.white_water_filler) / p.white_water_tank,
        "deculator_fibre": (fibre_in - f.headbox * x.deculator_fibre) / p.deculator,
    }


def output(x, u, d, p):
    f = flows(x, u, d, p)
    sheet = (f.fibre + f.filler) / (1 - d.moisture / 100)
    return {
        "basis_weight": 60000 * sheet / (p.width * d.speed),
        "ash": 100 * f.filler / sheet,
        "tray_consistency": f.tray_fibre + f.tray_filler,
    }

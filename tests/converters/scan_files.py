"""Small files of scans in each layout. A scan is its keys, and rows of x, y, depth and dose."""

import numpy as np


def line(positions_mm, doses, along="x", depth_mm=0.0):
    x, y, z = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1), "xy": (0.5**0.5, -(0.5**0.5), 0)}[along]
    return np.column_stack([np.outer(positions_mm, (x, y, z)) + np.array([0, 0, depth_mm]), doses])


def _keys(keys, between):
    return "".join(f"{key}{between}{value}\n" for key, value in keys.items() if value is not None)


def w2cad(*scans):
    usual = {"%DETY": "DIO", "%BMTY": "PHO", "%FLSZ": "100*100", "%TYPE": "OPP", "%SSD": "1000"}
    blocks = [
        f"$STOM\n# Comment:\n{_keys(usual | keys, ' ')}"
        + "".join("<{:+06.1f} {:+06.1f} {:+06.1f} {:+07.2f}>\n".format(*row) for row in rows)
        + "$ENOM \n"
        for keys, rows in scans
    ]
    return f"$NUMS {len(scans):03}\n{''.join(blocks)}$ENOF\n"


def rfa300(*scans):
    usual = {
        "%SCN": "PRO",
        "%FLD": "SEM",
        "%FSZ": "100\t100",
        "%BMT": "PHO\t6.0",
        "%SSD": 1000,
        "%PRD": "15,0",
    }
    blocks = [
        "#\n# Measurement\n"
        + _keys(usual | keys, " \t")
        + "! a remark\n"
        + "".join(f"= \t{y:7.2f}\t{x:7.2f}\t{z:7.1f}\t{dose:7.2f}\n" for x, y, z, dose in rows)
        + ":EOM  # End of Measurement\n"
        for keys, rows in scans
    ]
    return f":MSR \t{len(scans)}\t # in all\n:SYS BDS 0\n{''.join(blocks)}:EOF # End\n"


def mcc(*scans):
    usual = {"MODALITY": "X", "ENERGY": "6.00", "SSD": 900, "FIELD_INPLANE": 100, "FIELD_CROSSPLANE": 100}
    usual |= {"SCAN_CURVETYPE": "CROSSPLANE_PROFILE", "SCAN_DEPTH": 15, "MEAS_UNIT": "cGy/MU"}
    blocks = [
        f"\tBEGIN_SCAN  {number}\n{_keys(usual | keys, '=')}\t\tBEGIN_DATA\n"
        + "".join(f"\t\t\t{x or y or z:.2f}\t\t{dose:.4E}\t\t5.39E+00\n" for x, y, z, dose in rows)
        + f"\t\tEND_DATA\n\tEND_SCAN  {number}\n"
        for number, (keys, rows) in enumerate(scans, 1)
    ]
    return f"BEGIN_SCAN_DATA\n\tFORMAT=CC-Export V1.9\n{''.join(blocks)}END_SCAN_DATA\n"

"""How far our power flow lies from OpenDSS's: `python -m validation.agreement`.

The difference is the largest between the two complex voltages of any node, in per unit. Ours
are solved from the imported data alone. The exit code is 1 if a feeder misses the target.
"""

from __future__ import annotations

import sys

import dss_opf
from dss_opf.studies.inspection import inspect_feeder
from validation.feeders import CASES, MASTERS, public_folder

TARGET_PU = 1e-6


def main() -> int:
    """Print a Markdown table."""
    scripts = {master.partition("/")[0]: public_folder() / master for master in MASTERS}
    scripts |= {path.stem: path for path in sorted(CASES.glob("*.dss"))}
    print("| Feeder | Nodes | Largest difference (pu) |\n|---|--:|--:|")
    missed = []
    for name, path in scripts.items():
        feeder = dss_opf.read(path)
        error_pu = inspect_feeder(feeder).max_voltage_error_pu
        print(f"| {name} | {len(feeder.network.nodes):,} | {error_pu:.1e} |", flush=True)
        if not error_pu <= TARGET_PU:
            missed.append(name)
    print(f"\nAbove {TARGET_PU:g} pu: {', '.join(missed) or 'none'}.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())

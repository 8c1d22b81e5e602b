"""Run every benchmark, or those named, and print their tables. Keep the machine otherwise idle."""

import argparse
import subprocess
import sys
from pathlib import Path

SCRIPTS = {p.stem: p for p in sorted(Path(__file__).parent.glob("*.py")) if p.stem not in ("run", "measure")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(SCRIPTS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that they run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SCRIPTS):
        parser.error(f"no benchmark named {', '.join(unknown)}. Choose from: {', '.join(SCRIPTS)}")
    failed = []
    for name in options.names or SCRIPTS:
        print(f"\n## {name}", flush=True)
        if subprocess.run([sys.executable, SCRIPTS[name], *["--quick"] * options.quick]).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()

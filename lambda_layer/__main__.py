"""`make layer`. Needs only the standard library and pip, so any Python can build for its own version."""

import argparse
import sys

from lambda_layer.build import LIMIT, PROCESSORS, BuildError, build, function_sizes

parser = argparse.ArgumentParser(prog="python -m lambda_layer")
parser.add_argument("--arch", choices=PROCESSORS, default="x86_64")
try:
    built = build(parser.parse_args().arch)
except BuildError as error:
    sys.exit(f"Error: {error}")
for path in built.values():
    print(path)
for role, size in function_sizes(built).items():
    print(f"{role}: {size / 2**20:.0f} of {LIMIT // 2**20} MiB unzipped")

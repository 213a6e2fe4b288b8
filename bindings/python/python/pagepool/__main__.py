"""`python -m pagepool` is the command `pagepool`."""

import sys

from pagepool._commands import pagepool

if __name__ == "__main__":
    sys.exit(pagepool())

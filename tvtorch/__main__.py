"""``python -m tvtorch``, which is also how torchrun starts the command."""

import sys

from tvtorch._cli import main

if __name__ == "__main__":
    sys.exit(main())

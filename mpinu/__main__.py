"""`python -m mpinu`."""

import sys

from mpinu.cli._main import main

sys.exit(main())

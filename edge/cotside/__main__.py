import sys

from cotside.cli import main

sys.exit(main())

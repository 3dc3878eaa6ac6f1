import sys

from peerwatt_cli.main import main

sys.exit(main())

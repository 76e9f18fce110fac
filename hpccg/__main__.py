import sys

from hpccg.cli.main import main

sys.exit(main())

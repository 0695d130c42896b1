import sys

from coagent_rllib.cli.main import main

sys.exit(main())

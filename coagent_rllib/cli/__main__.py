import sys

from coagent_rllib.cli.main import run

sys.exit(run())

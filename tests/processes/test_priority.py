"""A child that gives way must do so among sessions too, and must leave its parent as it was."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

GROUP = Path("/proc/self/autogroup")
PROGRAM = f"""
import os
from coagent_rllib.processes.priority import give_way
give_way()
print(os.nice(0), open({str(GROUP)!r}).read().split()[-1])
"""


@pytest.mark.skipif(not (GROUP.exists() and GROUP.read_text()), reason="the kernel does not group by session")
@pytest.mark.parametrize("leads", [True, False])
def test_only_a_session_of_its_own_is_lowered_with_it(leads):
    before = GROUP.read_text()
    own, group = map(int, subprocess.check_output([sys.executable, "-c", PROGRAM], start_new_session=leads).split())
    assert own > os.nice(0)
    assert group == (10 if leads else int(before.split()[-1]))
    assert GROUP.read_text() == before

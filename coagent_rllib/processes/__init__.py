"""The one kind of child process, for env copies and the clock's workers. `child.py` is the way in."""

import subprocess
import sys

PROGRAM = """
import sys, aiokafka, faust.transport.drivers.aiokafka

def attributes():
    modules = [m for name, m in sys.modules.items() if name.partition(".")[0] in ("faust", "aiokafka")]
    classes = {c for m in modules for c in vars(m).values() if isinstance(c, type)}
    return {(c, name): value for c in classes for name, value in vars(c).items() if callable(value)}

before = attributes()
import nsebus.faust, nsebus.processors.app
after = attributes()
print(len(before) > 1000, [key for key, value in before.items() if after[key] is not value])
"""


def test_importing_nsebus_changes_no_class_of_fausts_or_aiokafkas():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=240)
    assert done.stdout == "True []\n", done.stderr

"""Starts a lone Kafka node so that a crash leaves no transaction hanging.

After a crash, the cluster metadata still shows the dead broker as the leader of every partition. The new
broker believes that, and its coordinator starts to end the open transactions. The controller then fences
the old registration, every partition is without a leader for a moment, and Kafka 4.3 and 4.4 drop the
transaction markers as if the partitions had been deleted. So the controller first runs alone until it has
fenced the old registration. The broker then becomes a coordinator only when it leads every partition.

Arguments: the data folder, then the node's Java command.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

_CONTROLLER_ALONE = {
    "process.roles": "controller",
    "broker.session.timeout.ms": "100",
    "broker.heartbeat.interval.ms": "20",
    "metadata.max.idle.interval.ms": "100",
}
_APPENDS = 10
"""An idle controller appends a record every 100 ms, on the thread that also fences. So this many appends
prove that the session has run out and been acted on, however slow the machine is."""
_WAIT_SECONDS = 240
_METADATA_LOG = "__cluster_metadata-0/*.log"  # formatting makes only the folder
# Kills its own process group when its input closes, so that the controller cannot outlive this process.
_UNTIL_STDIN_ENDS = ("/bin/sh", "-c", 'exec 3<&0; (read _ <&3; kill -KILL 0) & exec "$@"', "sh")


def main(data: Path, command: list[str]) -> None:
    # Kafka's mark of a clean shutdown is no guide: a broker that is stopped as it starts leaves it unfenced.
    if any(data.glob(_METADATA_LOG)):
        _fence_old_registration(data, command)
    os.execv(command[0], command)


def _fence_old_registration(data: Path, command: list[str]) -> None:
    config = Path(command[-1])
    lines = [line.partition("=") for line in config.read_text().splitlines()]
    properties = {key: value for key, _, value in lines if key != "advertised.listeners"} | _CONTROLLER_ALONE
    listeners = properties["listeners"].split(",")
    properties["listeners"] = next(each for each in listeners if each.startswith("CONTROLLER:"))
    alone = config.with_name("controller.properties")
    alone.touch(0o600)
    alone.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))

    # The run is too short for Java's optimising compiler to pay.
    java = [command[0], "-XX:TieredStopAtLevel=1", *command[1:-1], str(alone)]
    with subprocess.Popen([*_UNTIL_STDIN_ENDS, *java], stdin=subprocess.PIPE, process_group=0) as controller:
        sizes = set[int]()
        deadline = time.monotonic() + _WAIT_SECONDS
        while len(sizes) <= _APPENDS:
            if controller.poll() is not None or time.monotonic() > deadline:
                sys.exit("Kafka's controller did not start; the lines above say why")
            with suppress(FileNotFoundError):  # an old segment was deleted meanwhile
                sizes.add(sum(each.stat().st_size for each in data.glob(_METADATA_LOG)))
            time.sleep(0.02)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])

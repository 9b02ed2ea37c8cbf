from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision


def command() -> None:
    """Make the topics that are missing, register the schemas, and list the topics."""
    bus = Bus(load_settings())
    made = provision(bus)
    for name, partitions in sorted(bus.partition_counts().items()):
        topic = bus.topic(name)
        print(f"{topic:<48} {partitions:>3} partitions{'  (new)' if topic in made else ''}")

"""The pipeline that is broken: brokers, network, exchange, disks and services, all on this machine."""

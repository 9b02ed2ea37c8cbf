"""Breaks a real pipeline on a seeded schedule, and checks that it kept its promises."""

import warnings

warnings.filterwarnings("ignore", module="asyncssh")  # the simulator imports it, and it warns of old ciphers

"""The ways out of the simulated exchange: TCP, multicast, SFTP and a plain folder."""

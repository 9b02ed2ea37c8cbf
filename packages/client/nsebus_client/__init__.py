"""The folder that holds the client's copy of `nsebus`. Import `nsebus.client`, never this."""

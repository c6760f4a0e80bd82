"""The usual pattern of some data, and the scan for departures from it."""

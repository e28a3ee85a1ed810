"""The ADALM-Pluto's driver and its emulator."""

"""The USRP's driver and its emulator."""

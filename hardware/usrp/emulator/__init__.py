"""A stand-in USRP behind UHD's real Python types. It plays into the simulated air."""

from hardware.usrp.emulator.device import VirtualUsrp

__all__ = ["VirtualUsrp"]

"""A stand-in USRP behind UHD's real Python types. It plays into the simulated air."""

from hardware.virtual_usrp.device import VirtualUsrp

__all__ = ["VirtualUsrp"]

"""The driver for RTL-SDRs, HackRFs and other radios that SoapySDR has a module for."""

"""The task of the stored `open_air` folders. Their nodes hold no points."""

import airmeans

airmeans.register_task("ramp", lambda node, sent: sent["w"] / 2, version="1")

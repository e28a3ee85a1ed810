"""What both ends share: settings, the protocol, tones, plug-ins and k-means."""

from common.hidden_folders import warn_of_hidden_folder

warn_of_hidden_folder(__name__)

"""The control link: messages, their bytes, sockets and keys."""

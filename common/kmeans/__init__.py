"""k-means, the link's first client. It knows no sockets or samples."""

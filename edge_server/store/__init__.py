"""What a run keeps on disk, in this release's formats and in earlier ones."""

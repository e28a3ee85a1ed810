"""What each command does, in a function `run` of its flags."""

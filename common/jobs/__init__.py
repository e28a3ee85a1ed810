"""What a job and a link are to each other, and the job that a user's own loop steps."""

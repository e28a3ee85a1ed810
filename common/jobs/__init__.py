"""What a job, its nodes' task and a link are to each other; and the jobs of users' own loops."""

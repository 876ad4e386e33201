"""What the commands need to talk to a master: a session, and the files and text that people use."""

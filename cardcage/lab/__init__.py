"""The lab: a whole chassis on one host."""

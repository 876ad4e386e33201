"""The event stream, and the events that the master itself raises."""

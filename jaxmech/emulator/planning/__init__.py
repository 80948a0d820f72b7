"""All that reads the runs' values in order to decide: it makes the `Plan`."""

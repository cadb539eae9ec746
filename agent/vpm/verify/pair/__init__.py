"""What the steps know of one pair of HOPs, and the run of a pair through the join at cuts."""

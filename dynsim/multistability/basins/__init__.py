"""Basin maps: labelling every member with the attractor that it reaches."""

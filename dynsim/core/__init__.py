"""Models, members, sections, statuses and errors: what every other package builds on."""

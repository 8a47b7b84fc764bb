"""Array routines that work on thousands of groups at once, where ArviZ would loop."""

"""`replica ui`: a page that shows what a replica believes."""

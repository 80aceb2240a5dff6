"""A lone replica that joins a cluster, and brings its facts along."""

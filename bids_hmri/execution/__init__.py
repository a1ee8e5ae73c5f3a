"""Running the levels: processes, clusters, resources, resuming and logs."""

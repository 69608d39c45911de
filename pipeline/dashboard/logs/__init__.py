"""The dashboard of a log, which is replayed in its own process with no Kafka or Redis."""

"""Tables as people save them: logs, edge lists and types."""

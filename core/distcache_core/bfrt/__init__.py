"""BF Runtime as both of its ends see it: messages, the schema and the calls of a channel."""

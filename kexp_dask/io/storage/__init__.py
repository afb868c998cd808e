"""Where bytes live: locations, retries, and outputs that appear whole or not at all."""

"""What every Peerwatt process needs from its host: settings, keys, a clock, a database and MQTT."""

"""What passes between machines: keys, signed structures and MQTT messages."""

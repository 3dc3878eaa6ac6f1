"""A real community as its operator keeps it: settings, a certificate authority and an Ansible inventory."""

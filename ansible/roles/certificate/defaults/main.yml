---
# The caller gives certificate_name, certificate_owner, certificate_handler, and certificate_path without an ending.
certificate_hosts: [] # For a server.
certificate_renew: false

# These need root and minutes, so they run only when they are named: `make test-deploy`.
collect_ignore = ["slow"]

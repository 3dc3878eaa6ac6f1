---
host_time_service: systemd-timesyncd # Or chrony.
host_journal_size: "{{ '50M' if 'gateways' in group_names else '1G' }}"

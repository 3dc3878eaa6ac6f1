---
- name: Find the unit
  ansible.builtin.stat:
    path: /etc/systemd/system/peerwatt-gateway.service
  register: gateway_unit

- name: Stop the gateway, which releases the devices
  ansible.builtin.systemd_service:
    name: peerwatt-gateway
    enabled: false
    state: stopped
  when: gateway_unit.stat.exists | default(false)

# Its records stay. A gateway with a new key signs its unsettled readings again.
- name: Delete the revoked keys
  ansible.builtin.file:
    path: /etc/peerwatt/keys/{{ item }}
    state: absent
  loop: [gateway.key, mqtt.key, mqtt.pem]
  when: gateway_unit.stat is defined

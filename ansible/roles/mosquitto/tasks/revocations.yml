---
# A restart, because a reload would leave a revoked gateway connected.
- name: Install the authority's certificate and list of revocations
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/authority/{{ item }}"
    dest: /etc/mosquitto/certs/{{ item }}
    mode: "0644"
  loop: [ca.pem, crl.pem]
  notify: Restart Mosquitto
